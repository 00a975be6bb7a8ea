package main

import (
	"errors"
	"os/exec"
	"regexp"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/dev/kmstest"
)

func TestMain(m *testing.M) {
	// Few bins keep the scripts quick.
	for _, command := range commands {
		for _, flag := range command.Flags {
			if bins, ok := flag.(*cli.IntFlag); ok && command.Name == "init" && bins.Name == "bins" {
				bins.Value = 32
			}
		}
	}
	testscript.Main(m, map[string]func(){"tufshard": main, kmstest.Program: kmstest.Main})
}

// scriptCommands are the commands that scripts have beyond testscript's own.
// Other test files add theirs in init.
var scriptCommands = map[string]func(*testscript.TestScript, bool, []string){
	// fingerprint VARIABLE takes the one that the last command printed.
	"fingerprint": func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Setenv(args[0], regexp.MustCompile(`sha256:\w+`).FindString(ts.ReadFile("stdout")))
	},
	// exits CODE PROGRAM ARG... runs a program and insists on its exit code.
	"exits": func(ts *testscript.TestScript, _ bool, args []string) {
		code := 0
		err := ts.Exec(args[1], args[2:]...)
		if exit, ok := errors.AsType[*exec.ExitError](err); ok {
			code = exit.ExitCode()
		} else {
			ts.Check(err)
		}
		if strconv.Itoa(code) != args[0] {
			ts.Fatalf("exit code %d, want %s", code, args[0])
		}
	},
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:  "testdata/script",
		Cmds: scriptCommands,
		Setup: func(env *testscript.Env) error {
			env.Setenv("TUFSHARD_CACHE", env.WorkDir+"/cache")
			// No channel of this machine's may reach a test.
			env.Setenv("HOME", env.WorkDir+"/home")
			env.Setenv("TUFSHARD_SYSTEM_CHANNELS", env.WorkDir+"/system.toml")
			env.Setenv("AWS_EC2_METADATA_DISABLED", "true")
			// The race detector otherwise sleeps a second in every process.
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
	})
}

func TestAnArgumentCannotForgeALineOfAnError(t *testing.T) {
	err := errors.Join(errors.New("open a\nb: no such file"), errors.New("open c\nd: no such file"))
	if got := messageOf(err, []string{"a\nb", "--root=c\nd"}); got != `open a\nb: no such file`+"\n"+`open c\nd: no such file` {
		t.Error(got)
	}
}
