//go:build interop

package interop

import (
	"encoding/json/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestInteropMoveFromCondaIndexAsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/conda-index.md")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	channel := filepath.Join(dir, "channel")
	if err := os.Mkdir(channel, 0o755); err != nil {
		t.Fatal(err)
	}
	askIndexingPeer(t, "build", channel)
	theirs := askIndexingPeer(t, "index", channel)
	instructions := `{"remove": ["pure-1.0-h0_2.conda"]}`
	if err := os.WriteFile(filepath.Join(channel, "noarch", "patch_instructions.json"), []byte(instructions), 0o644); err != nil {
		t.Fatal(err)
	}

	t.Chdir(dir)
	t.Setenv("TUFSHARD_PASSPHRASE", "for the test")
	var report string
	commands := regexp.MustCompile(`(?m)^    tufshard (.*)$`).FindAllStringSubmatch(string(page), -1)
	for _, command := range commands {
		report = mustOutput(t, tufshard, append(strings.Fields(command[1]), "--json")...)
	}
	var audit struct {
		Checked struct {
			Records int `json:"records"`
		} `json:"checked"`
	}
	if err := json.Unmarshal([]byte(report), &audit); err != nil || len(commands) != 4 || audit.Checked.Records != len(theirs)-1 {
		t.Errorf("after %d commands on %d records, one removed by a patch, the audit says %s (%v)", len(commands), len(theirs), report, err)
	}
}
