//go:build interop

package interop

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
)

func TestInteropMoveFromCondaIndexAsDocumented(t *testing.T) {
	page := string(mustReadFile(t, "../../../docs/conda-index.md"))
	solver, err := filepath.Abs("testdata/solve_rattler.py")
	dir := t.TempDir()
	channel := filepath.Join(dir, "channel")
	patches := archivetest.Build(t, "patches.tar.bz2",
		archivetest.File{Name: "noarch/patch_instructions.json", Content: `{"patch_instructions_version":1,"packages":{"pure-1.0-h0_2.tar.bz2":{"depends":["native"]}}}`},
		archivetest.File{Name: "linux-64/patch_instructions.json", Content: `{"patch_instructions_version":1,"remove":["plain-1.0-h0_2.conda"]}`})
	if err = cmp.Or(err, os.Mkdir(channel, 0o755), os.WriteFile(filepath.Join(dir, "patches.tar.bz2"), patches, 0o644)); err != nil {
		t.Fatal(err)
	}
	askIndexingPeer(t, "build", channel)
	askIndexingPeer(t, "index", channel)

	t.Chdir(dir)
	t.Setenv("TUFSHARD_PASSPHRASE", "for the test")
	t.Setenv("PATH", filepath.Dir(tufshard)+string(os.PathListSeparator)+os.Getenv("PATH"))
	blocks := regexp.MustCompile(`(?m)(^    tufshard .*\n)+`).FindAllString(page, -1)
	if len(blocks) != 2 {
		t.Fatalf("the page has the commands %q", blocks)
	}
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	defer server.Close()
	solve := func(path string) string {
		return mustOutput(t, peerProgram(t, "TUFSHARD_TEST_PYTHON"), solver, server.URL+path, t.TempDir(), "pure")
	}
	want := solve("/channel")
	if !strings.Contains(want, "native-1.0") || !strings.Contains(want, "plain-1.0-h0_2.tar.bz2") {
		t.Fatalf("the patches do not show in the original's solution:\n%s", want)
	}
	for _, commands := range blocks {
		mustOutput(t, "sh", "-ec", "rm -rf repo\n"+commands)
		if got := solve("/repo/public"); got != want {
			t.Errorf("after\n%srattler solves\n%swant\n%s", commands, got, want)
		}
		if listing := string(mustReadFile(t, "repo/public/linux-64/repodata.json")); strings.Count(listing, `"strong":["plain"]`) != 2 || !strings.Contains(listing, `"indexed_timestamp":1700000000000`) {
			t.Errorf("after\n%srun_exports or the dates are lost: %s", commands, listing)
		}
	}
}
