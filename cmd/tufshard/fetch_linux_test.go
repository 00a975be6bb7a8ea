package main

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// denseJSON is a role that costs a JSON decoder many times its size.
func denseJSON(kind string, values int) []byte {
	return []byte(`{"signatures":[],"signed":{"_type":"` + kind + `","x":[` + strings.Repeat(`{"":0},`, values) + `0]}}`)
}

// runForPeak returns a command's peak memory in MB. It reads /proc, because rusage
// also counts the parent's memory.
func runForPeak(t *testing.T, command *exec.Cmd) (peak int) {
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	for running := true; running; time.Sleep(2 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", command.Process.Pid))
		var rest string
		if _, rest, running = strings.Cut(string(status), "VmHWM:"); running {
			_, _ = fmt.Sscan(rest, &peak)
		}
	}
	_ = command.Wait()
	return peak >> 10
}

// TestHostileServerCannotExhaustMemory answers many requests at once with the worst that it can.
func TestHostileServerCannotExhaustMemory(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector multiplies memory")
	}
	s := newServedChannel(t, 16)
	var names, records []string
	for i := range 150 {
		names = append(names, fmt.Sprint("p", i))
		records = append(records, fmt.Sprintf(`"p%d-1-0.conda":{"name":"p%[1]d","version":"1","build":"0","build_number":0}`, i))
	}
	input := filepath.Join(t.TempDir(), "repodata.json")
	if err := os.WriteFile(input, []byte(`{"packages.conda":{`+strings.Join(records, ",")+"}}"), 0o644); err != nil {
		t.Fatal(err)
	}
	s.run("publish", "--repo", s.repo, "--subdir", "noarch", input)
	padding := bytes.Repeat([]byte{' '}, 600<<10)
	for name, attack := range map[string]struct {
		path  string
		names int
		body  []byte // nil is endless
	}{
		"endless bundles": {"/packages/", 150, nil},
		"endless bins":    {".bin-", 8, nil},
		"bomb bundles":    {"/packages/", 150, bundle.Bundle{Roots: [][]byte{padding}, Timestamp: padding, Snapshot: padding, Targets: []byte("x")}.Encode()},
		"bomb bins":       {".bin-", 16, zst.Compress(make([]byte, 8<<20))},
		"dense bins":      {".bin-", 1, zst.Compress(denseJSON("targets", 149_000))},
		"too dense bins":  {".bin-", 8, zst.Compress(denseJSON("targets", 1_000_000))},
	} {
		t.Run(name, func(t *testing.T) {
			files := http.FileServer(http.Dir(filepath.Join(s.repo, "public")))
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if !strings.Contains(r.URL.Path, attack.path) || !strings.HasSuffix(r.URL.Path, ".zst") {
					files.ServeHTTP(w, r)
					return
				}
				for _, err := w.Write(attack.body); err == nil && attack.body == nil; {
					_, err = w.Write(padding)
				}
			}))
			defer server.Close()
			fetch := exec.Command("tufshard", append([]string{"fetch", "--channel", server.URL,
				"--root", filepath.Join(s.repo, "root.json"), "--cache", t.TempDir()}, names[:attack.names]...)...)
			peak := runForPeak(t, fetch)
			if t.Logf("%d MB", peak); fetch.ProcessState.ExitCode() != 3 || peak == 0 || peak >= 256 {
				t.Errorf("%v with %d MB", fetch.ProcessState, peak)
			}
		})
	}
}
