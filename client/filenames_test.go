package client_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func recordIn(file, name string) shard.Record {
	return must(shard.ParseRecord(file, fmt.Appendf(nil, `{"name":%q,"version":"9","build":"0","build_number":0}`, name)))
}

func TestPackageCannotTakeAnothersFileName(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"base-1.0-0.conda", "base-1.0-0.tar.bz2", "BASE-1.0-0.conda", "odd.conda"} {
		for _, subdir := range []string{linux, layout.Noarch} {
			w := newWorld(t, false)
			w.add("base", linux, recordIn("odd.conda", "base"))
			w.add("lib", linux, recordIn("base-7-7.conda", "lib"))
			w.succeeds() // odd names are allowed while nobody else has them
			w.add("lib", subdir, recordIn(file, "lib"))
			_ = w.fails(fault.Verification, "both list")
		}
	}
}

func TestPackageCannotWithdrawAnothersFile(t *testing.T) {
	w := newWorld(t, false)
	w.add("base", linux, recordIn("lib-5-5.conda", "base"))
	lib := w.packages["lib"]
	s := shard.Shard{Records: lib.records[linux], Removed: []string{"base-1.0-0.conda", "lib-0.1-0.conda", "lib-5-5.conda"}}
	w.signShard(lib, linux, zst.Compress(s.Marshal()), s.DependencyNames())
	out := must(must(w.fetch()).WriteChannels(t.TempDir()))[0]
	if text := string(must(os.ReadFile(filepath.Join(out, linux, "repodata.json")))); !strings.Contains(text, `"removed":["lib-0.1-0.conda"]`) {
		t.Errorf("got %s", text)
	}
}

func TestResolveRefusesAFileNameThatIsNotThePackages(t *testing.T) {
	t.Parallel()
	for file, want := range map[string]int{"base-1.0-0.conda": 3, "setup.py": 3, "odd.conda": 0, "nobody-1-0.conda": 0} {
		w := newWorld(t, false)
		w.add("lib", linux, recordIn(file, "lib"))
		if _, err := w.resolve("lib"); fault.ExitCode(err) != want {
			t.Errorf("%s gave %v", file, err)
		}
	}
}

// The first stray has the stem of base's file, and a hyphen in its extension gives it another namesake.
func TestOneStrayDoesNotClearTheWayForAnother(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	w.add("lib", linux, recordIn("base-1.0-0.a-b", "lib"), recordIn("base-1.0-0.conda", "lib"))
	_ = w.fails(fault.Verification, "both list")
}
