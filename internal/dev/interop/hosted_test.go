//go:build interop

package interop

import (
	"bytes"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/server/static"
)

// tufshard is the real program, which TestMain builds.
var tufshard string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "interop")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)
	tufshard = filepath.Join(dir, "tufshard")
	if output, err := exec.Command("go", "build", "-o", tufshard, "../../../cmd/tufshard").CombinedOutput(); err != nil {
		log.Panicf("%v\n%s", err, output)
	}
	m.Run()
}

// hostedChannel is a channel that the real program published, on a server that
// logs its requests.
type hostedChannel struct {
	repo, url string
	mutex     sync.Mutex
	requests  []string
}

func hostChannel(t *testing.T, input string) *hostedChannel {
	t.Helper()
	c := &hostedChannel{repo: filepath.Join(t.TempDir(), "repo")}
	c.tufshard(t, "init", c.repo, "--no-passphrase")
	c.tufshard(t, "publish", "--repo", c.repo, input)
	files, err := static.Folder(c.file(""))
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.mutex.Lock()
		c.requests = append(c.requests, r.URL.Path)
		c.mutex.Unlock()
		files.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	c.url = server.URL
	return c
}

func (c *hostedChannel) file(path string) string { return filepath.Join(c.repo, "public", path) }

func (c *hostedChannel) root() string { return filepath.Join(c.repo, "root.json") }

func (c *hostedChannel) tufshard(t *testing.T, args ...string) string {
	t.Helper()
	return mustOutput(t, tufshard, args...)
}

// takeRequests returns the paths that were asked for since the last call.
func (c *hostedChannel) takeRequests() (paths []string) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	paths, c.requests = c.requests, nil
	return paths
}

func programOutput(t *testing.T, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	command := exec.CommandContext(t.Context(), program, args...)
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s %q: %w\n%s", program, args, err, &stderr)
	}
	return strings.TrimSpace(string(stdout)), nil
}

func mustOutput(t *testing.T, program string, args ...string) string {
	t.Helper()
	stdout, err := programOutput(t, program, args...)
	if err != nil {
		t.Fatal(err)
	}
	return stdout
}

// peerProgram returns the program that a variable names.
func peerProgram(t *testing.T, variable string) string {
	t.Helper()
	if os.Getenv(variable) == "" {
		t.Fatalf("%s is not set; run `make interop`", variable)
	}
	return os.Getenv(variable)
}
