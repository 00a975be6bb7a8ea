//go:build unix

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
)

var runbookBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// runRunbook runs a page's commands in one shell. After each block a client
// that has been there from the start must verify, and the audit must be clean.
func runRunbook(t *testing.T, page, setup string, files map[string][]byte) {
	t.Parallel()
	text, err := os.ReadFile(filepath.Join("../../docs", page))
	blocks := runbookBlock.FindAllStringSubmatch(string(text), -1)
	if len(blocks) == 0 {
		t.Fatalf("%s has no commands: %v", page, err)
	}
	input, err := filepath.Abs("../../testdata/channel")
	if err != nil {
		t.Fatal(err)
	}
	script := setup + "\ntufshard publish --repo channel \"$INPUT\"\ncp channel/root.json shipped.json\n"
	for _, block := range blocks {
		if script += block[1] + "\n"; strings.Contains(block[1], "--break-chain") {
			script += "cp channel/root.json shipped.json\n"
		}
		script += "tufshard fetch webapp --subdir linux-64 --refresh --channel channel/public --root shipped.json\n" +
			"tufshard audit --channel channel/public --root shipped.json\n"
	}
	shell := exec.CommandContext(t.Context(), "sh", "-ec", script)
	shell.Dir = t.TempDir()
	shell.Env = []string{"PATH=" + os.Getenv("PATH"), "INPUT=" + input, "TUFSHARD_CACHE=cache", "GORACE=atexit_sleep_ms=0"}
	for name, data := range files {
		if err := keyring.CreateFile(filepath.Join(shell.Dir, name), data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if output, err := shell.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output[max(0, len(output)-3000):])
	}
}

// unencrypted spares the runbooks a fifth of a second for each key that they open.
const unencrypted = `
tufshard() {
	case "$1 $2" in
	"key generate" | "key rotate" | "owner init") command tufshard "$@" --no-passphrase ;;
	*) command tufshard "$@" ;;
	esac
}
tufshard init channel --bins 2 --no-passphrase`

func TestTheKeysRunbook(t *testing.T) { runRunbook(t, "keys.md", unencrypted, nil) }

func TestTheOwnersRunbook(t *testing.T) {
	archive, err := synth.Record{Subdir: "noarch", Name: "webapp", Version: "2.0", Build: "0", Size: 100}.Archive()
	if err != nil {
		t.Fatal(err)
	}
	runRunbook(t, "owners.md", unencrypted, map[string][]byte{"dist/webapp-2.0-0.conda": archive})
}
