package publishtest

import (
	"cmp"
	"encoding/json/v2"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/release"
)

// HostileNames are the packages of Hostile.
var HostileNames = []string{"a", "b", "a-1"}

// Hostile writes a channel folder with a few records and their archives. Most are odd in some way.
func Hostile(t testing.TB, random *rand.Rand) string {
	t.Helper()
	pick := func(usual string, odd ...string) string {
		if random.IntN(3) > 0 {
			return usual
		}
		return odd[random.IntN(len(odd))]
	}
	dir, subdir := t.TempDir(), pick("noarch", "linux-64")
	files, entries := map[string]string{}, []string{`"removed":[` + pick("", `"a-9-0.conda"`, `"a-9-0.zip"`, `"b-1_0.conda"`, `"a-9-\".conda"`, `"a-1-0.foo"`) + `]`}
	for range 1 + random.IntN(2) {
		name, version := HostileNames[random.IntN(len(HostileNames))], fmt.Sprint(random.IntN(4))
		file := pick(name, "a", "b", "A", "a-1", "", "é", "b c") + pick("-", "-", "-", "_") + version +
			pick("-0", "-0 (1)", "-", "-0#x", "-0?x", "-%2e", `-"`, "-\u2028", "-<", "-0+1", "-😀", "-0.tar", "") +
			pick(".conda", ".tar.bz2", ".tar.bz2", ".CONDA", ".whl", ".WHL", ".foo", ".Tar.bz2")
		more := pick(`"depends":["a","b"]`, `"depends":[" a","b >1 ",""]`, `"depends":[">=1","a[","b 1 2 3 4"]`, `"schema_version":3`, `"constrains":["\t"]`,
			`"url":"x.whl"`, `"url":"http://"`, `"url":"https://x.invalid:99999/"`, `"url":7`, `"fn":"b-1-0.conda"`, `"extra_depends":{"x":" a"}`)
		key, _ := json.Marshal(file)
		files[file] = name + file
		entries = append(entries, fmt.Sprintf(`"packages":{%s:{"name":%q,"version":%q,"build":"0","build_number":0,"sha256":%q,%s}}`, key, name, version, digest.Hex([]byte(files[file])), more))
	}
	files["repodata.json"] = "{" + strings.Join(entries, ",") + "}"
	err := os.Mkdir(filepath.Join(dir, subdir), 0o755)
	for file, content := range files {
		err = cmp.Or(err, os.WriteFile(filepath.Join(dir, subdir, file), []byte(content), 0o644))
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// OfferHostile publishes what it can of many Hostile inputs, deprecates some of it, and counts the refusals.
func (c *Channel) OfferHostile(random *rand.Rand, inputs int) (refused int) {
	c.t.Helper()
	for range inputs {
		batch, err := ingest.Read(c.t.Context(), []string{Hostile(c.t, random)}, ingest.Options{})
		if err == nil {
			_, err = release.Publish(c.t.Context(), c.Publisher, batch, release.AddOptions{Replace: true})
			c.check(batch.Close())
		}
		if err == nil && random.IntN(8) == 0 {
			_, err = release.Retract(c.t.Context(), c.Publisher, release.Deprecate, []string{fmt.Sprint("a/", random.IntN(4))}, release.RetractOptions{})
		}
		if refused++; !errors.Is(err, fault.Input) {
			c.check(err)
			refused--
		}
	}
	return refused
}
