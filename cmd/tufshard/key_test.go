package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/keys"
)

// killOnceWritten runs the program until a file appears, and reports whether it was still running.
func killOnceWritten(t *testing.T, file string, args ...string) bool {
	victim := exec.Command("tufshard", args...)
	if err := victim.Start(); err != nil {
		t.Fatal(err)
	}
	ended := make(chan error, 1)
	go func() { ended <- victim.Wait() }()
	for {
		select {
		case err := <-ended:
			t.Logf("it ended by itself: %v", err)
			return false
		case <-time.After(time.Millisecond):
		}
		if _, err := os.Stat(file); err == nil {
			_ = victim.Process.Kill()
			return <-ended != nil
		}
	}
}

func TestARotationSurvivesKill(t *testing.T) {
	t.Parallel()
	c := publishtest.New(t)
	var records []publishtest.Record
	request := client.Request{Subdir: "noarch", Refresh: true}
	for i := range 100 {
		records, request.Specs = append(records, publishtest.NewRecord("noarch", fmt.Sprint("p", i), "1")), append(request.Specs, fmt.Sprint("p", i))
	}
	c.Add(records...)
	warm, err := client.New(client.Options{}, client.Channel{URL: c.Public, Root: c.Root})
	if err != nil {
		t.Fatal(err)
	}
	defer warm.Close()
	args := []string{"key", "rotate", "registrar", "content", "freshness", "--revoke", "--repo", c.Dir}
	file := func(name string) string { return filepath.Join(c.Public, "tuf", filepath.FromSlash(name)) }
	for _, moment := range []string{"top/2.root.json", "packages/p50/2.snapshot.json", "packages/p50/2.root.json"} {
		if !killOnceWritten(t, file(moment), args...) {
			t.Fatalf("it ended before it could be killed at %s", moment)
		}
		if _, err := warm.Fetch(t.Context(), request); err != nil {
			t.Fatalf("killed at %s: %v", moment, err)
		}
	}
	if output, err := exec.Command("tufshard", args...).CombinedOutput(); err != nil || !strings.Contains(string(output), "interrupted") {
		t.Fatalf("%v\n%s", err, output)
	}
	if _, err := warm.Fetch(t.Context(), request); err != nil {
		t.Error(err)
	}
	if err := audit.Check(t.Context(), audit.Options{Channel: c.Public, Root: c.Root}); err != nil {
		t.Error(err)
	}
	second, _ := filepath.Glob(file("packages/*/2.root.json"))
	if third, _ := filepath.Glob(file("packages/*/3.root.json")); len(second) != len(records) || len(third) > 0 {
		t.Errorf("%d packages have a second root, and %d a third", len(second), len(third))
	}
}

func init() {
	// root-key-in DIR VARIABLE sets a variable to the ID of the one root key in a folder.
	scriptCommands["root-key-in"] = func(ts *testscript.TestScript, _ bool, args []string) {
		files, _ := filepath.Glob(filepath.Join(ts.MkAbs(args[0]), "root-*.pub"))
		key, err := keys.ParsePublicKey([]byte(ts.ReadFile(files[0])))
		ts.Check(err)
		ts.Setenv(args[1], key.ID())
	}
}
