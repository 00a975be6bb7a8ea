package main

import (
	"sync"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tufshard/tufshard/internal/server/service/oidc/oidctest"
)

func init() {
	// issuer starts one for the rest of the script, and sets ISSUER. `issuer github` and `issuer gitlab` begin a job.
	var running sync.Map
	scriptCommands["issuer"] = func(ts *testscript.TestScript, _ bool, args []string) {
		if len(args) == 0 {
			issuer := oidctest.New(ts.Defer)
			running.Store(ts, issuer)
			ts.Setenv("ISSUER", issuer.URL)
			return
		}
		issuer, _ := running.Load(ts)
		job := issuer.(*oidctest.Issuer).GitHubJob()
		if args[0] == "gitlab" {
			job = issuer.(*oidctest.Issuer).GitLabJob()
		}
		ts.Setenv("GITHUB_ACTIONS", "")
		for name, value := range job {
			ts.Setenv(name, value)
		}
	}
}
