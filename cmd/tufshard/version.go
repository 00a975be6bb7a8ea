package main

import (
	"cmp"
	"fmt"
	"runtime/debug"
)

// The Makefile sets these. A plain 'go install' leaves them to the build info.
var version, commit string

func versionText() string {
	var module, revision string
	if info, ok := debug.ReadBuildInfo(); ok {
		module = info.Main.Version
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				revision = setting.Value
			}
		}
	}
	return fmt.Sprintf("%s (commit %.12s)", cmp.Or(version, module, "dev"), cmp.Or(commit, revision, "unknown"))
}
