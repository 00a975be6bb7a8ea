package ingest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

type files map[string]string

// enter makes a folder of files the working directory.
func enter(t testing.TB, all files) {
	t.Chdir(t.TempDir())
	for path, content := range all {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
}

// entry is a member of a repodata section. Each of extra is one more field.
func entry(file, name string, extra ...string) string {
	extra = append(extra, fmt.Sprintf(`"name":%q,"version":"1","build":"0","build_number":0`, name))
	return fmt.Sprintf("%q:{%s}", file, strings.Join(extra, ","))
}

func listingOf(entries ...string) string {
	return `{"packages.conda":{` + strings.Join(entries, ",") + `}}`
}

func online(t testing.TB, options Options) Options {
	network, err := transport.New(transport.Options{Netrc: os.DevNull, Concurrency: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(network.Close)
	options.Download = (&transport.Downloader{Client: network}).Download
	return options
}

func mustRead(t testing.TB, options Options, inputs ...string) *Batch {
	t.Helper()
	batch, err := Read(t.Context(), inputs, online(t, options))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := batch.Close(); err != nil {
			t.Error(err)
		}
	})
	return batch
}

func packagesOf(t testing.TB, batch *Batch) (all []Package) {
	for chunk, err := range batch.Chunks() {
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, chunk...)
	}
	return all
}

// wantContents compares with lines of NAME SUBDIR/FILE, and what else applies.
func wantContents(t *testing.T, batch *Batch, want ...string) {
	t.Helper()
	var got []string
	records := 0
	for _, p := range packagesOf(t, batch) {
		for subdir, s := range p.Shards {
			for _, r := range s.Records {
				line := fmt.Sprintf("%s %s/%s", p.Name, subdir, r.FileName())
				for _, a := range p.Archives {
					if a.Subdir == subdir && a.FileName == r.FileName() {
						line += map[bool]string{true: " indexed", false: " checked"}[a.Indexed]
					}
				}
				got, records = append(got, line), records+1
			}
			for _, file := range s.Removed {
				got = append(got, fmt.Sprintf("%s %s/%s removed", p.Name, subdir, file))
			}
			if _, known := batch.Subdirs[subdir]; !known {
				t.Errorf("Subdirs lacks %s", subdir)
			}
		}
	}
	if slices.Sort(got); !slices.Equal(got, want) || records != batch.Records {
		t.Errorf("got %q (Records is %d), want %q", got, batch.Records, want)
	}
}

func wantRefusal(t *testing.T, options Options, input string, parts ...string) {
	t.Helper()
	_, err := Read(t.Context(), []string{input}, online(t, options))
	for _, part := range parts {
		if fault.ExitCode(err) != int(fault.Input) || !strings.Contains(err.Error(), part) {
			t.Errorf("%s: got %v, want bad input with %q", input, err, part)
		}
	}
}

func wantWarning(t *testing.T, batch *Batch, part string) {
	t.Helper()
	if !strings.Contains(strings.Join(batch.Warnings, "\n"), part) {
		t.Errorf("no warning has %q: %q", part, batch.Warnings)
	}
}
