//go:build interop

// Package promises holds this commit to each one in releases.txt: programs that were
// written against a release keep working, and what users stored with it still opens.
package promises

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

const project = "../../.."

func output(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	command := exec.CommandContext(t.Context(), program, args...)
	command.Dir, command.Stderr = dir, &stderr
	stdout, err := command.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, stdout, &stderr)
	}
	return string(stdout)
}

func TestInteropPromises(t *testing.T) {
	tools := os.Getenv("TUFSHARD_TEST_RELEASES")
	list, err := os.ReadFile("releases.txt")
	commits := strings.Fields(string(list))
	if tools == "" || len(commits) == 0 {
		t.Fatalf("no releases (%v); run `make interop`", err)
	}
	current := filepath.Join(t.TempDir(), "tufshard")
	output(t, project, "go", "build", "-o", current, "./cmd/tufshard")
	for _, commit := range commits {
		source := filepath.Join(tools, "release-"+commit)
		released := filepath.Join(source, "bin", "tufshard")
		t.Run(commit+"/exported names", func(t *testing.T) { compareAPI(t, filepath.Join(tools, "apidiff", "apidiff"), source) })
		t.Run(commit+"/commands and flags", func(t *testing.T) { compareCommandLine(t, released, current) })
		t.Run(commit+"/stored files", func(t *testing.T) {
			testscript.Run(t, testscript.Params{Dir: "testdata", RequireExplicitExec: true, Setup: func(env *testscript.Env) error {
				env.Setenv("OLD", released)
				env.Setenv("NEW", current)
				return nil
			}})
		})
	}
}

func compareAPI(t *testing.T, apidiff, source string) {
	all := strings.Fields(output(t, source, "go", "list", "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./..."))
	public := slices.DeleteFunc(all, func(path string) bool { return strings.Contains(path, "/internal/") })
	if len(public) == 0 {
		t.Fatal("the release has no public package")
	}
	for _, path := range public {
		exports := filepath.Join(t.TempDir(), "exports")
		output(t, source, apidiff, "-w", exports, path)
		if broken := output(t, project, apidiff, "-incompatible", exports, path); broken != "" {
			t.Errorf("%s:\n%s", path, broken)
		}
	}
}

func compareCommandLine(t *testing.T, released, current string) {
	before, now := commandLine(t, released), commandLine(t, current)
	if !before["key rotate --threshold VALUE"] || !before["fetch --no-deps"] || !before["status $TUFSHARD_REPO"] {
		t.Fatalf("the help was misread as %q", slices.Sorted(maps.Keys(before)))
	}
	for _, entry := range slices.Sorted(maps.Keys(before)) {
		if !now[entry] {
			t.Errorf("tufshard %s is gone", entry)
		}
	}
}

var (
	commandInHelp  = regexp.MustCompile(`(?m)^ +([a-z][a-z, -]*?)  +\S`)
	flagsInHelp    = regexp.MustCompile(`(?m)^   (--.*?)(  |$)`)
	variableInHelp = regexp.MustCompile(`\$[A-Z_]+`)
)

// commandLine lists every command, alias, flag and variable that a program's help names.
func commandLine(t *testing.T, program string, command ...string) map[string]bool {
	help := output(t, "", program, append(slices.Clone(command), "--help")...)
	found := map[string]bool{}
	add := func(words ...string) { found[strings.Join(slices.Concat(command, words), " ")] = true }
	help, options, _ := strings.Cut(help, "OPTIONS:\n")
	for _, flags := range flagsInHelp.FindAllStringSubmatch(options, -1) {
		for flag := range strings.SplitSeq(flags[1], ", ") {
			if name, _, takesValue := strings.Cut(flag, " "); takesValue {
				add(name, "VALUE")
			} else {
				add(name)
			}
		}
	}
	for _, variable := range variableInHelp.FindAllString(options, -1) {
		add(variable)
	}
	_, commands, _ := strings.Cut(help, "\nCOMMANDS:\n")
	for _, names := range commandInHelp.FindAllStringSubmatch(commands, -1) {
		for name := range strings.SplitSeq(names[1], ", ") {
			if add(name); name != "help" && name != "h" {
				maps.Copy(found, commandLine(t, program, append(slices.Clone(command), name)...))
			}
		}
	}
	return found
}
