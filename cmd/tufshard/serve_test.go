//go:build unix

package main

import (
	"bufio"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestServePrintsItsURLAndStopsCleanly(t *testing.T) {
	repo := filepath.Join(t.TempDir(), "repo")
	if out, err := exec.Command("tufshard", "init", repo, "--no-passphrase", "--bins", "2").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	// A host that only serves needs no secret.
	if err := os.RemoveAll(filepath.Join(repo, "keys")); err != nil {
		t.Fatal(err)
	}
	server := exec.CommandContext(t.Context(), "tufshard", "serve", "--repo", repo, "--listen", "127.0.0.1:0")
	stdout, _ := server.StdoutPipe()
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	url, _ := bufio.NewReader(stdout).ReadString('\n')
	for path, want := range map[string]int{"/tuf/top/timestamp.json": 200, "/../ledger.db": 404, "/tufshard.toml": 404} {
		response, err := http.Get(strings.TrimSpace(url) + path)
		if err != nil {
			t.Fatal(err)
		}
		if response.Body.Close(); response.StatusCode != want {
			t.Errorf("%s: %s", path, response.Status)
		}
	}
	_ = server.Process.Signal(syscall.SIGTERM)
	if err := server.Wait(); err != nil {
		t.Error(err)
	}
}
