//go:build interop

package service

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/server/service/oidc"
	"github.com/tufshard/tufshard/internal/server/service/oidc/oidctest"
	"github.com/tufshard/tufshard/internal/state/config"
)

// uploadWithoutKey skips Python's shutdown, which rattler's threads can abort.
const uploadWithoutKey = `import os, sys
from rattler_build import RattlerBuildError, upload
status = 0
try:
    upload.upload_package_to_prefix([sys.argv[3]], sys.argv[1], sys.argv[2])
except RattlerBuildError as error:
    print(error, flush=True)
    status = 1
os._exit(status)`

func TestInteropRattlerBuildPublishesAsATrustedJob(t *testing.T) {
	t.Parallel()
	python := os.Getenv("TUFSHARD_TEST_PYTHON")
	if python == "" {
		t.Fatal("TUFSHARD_TEST_PYTHON is not set; run this through with-services.sh")
	}
	issuer, nightly := oidctest.New(t.Cleanup), newFixture(t)
	f := newFixture(t, func(c *config.Config) { c.Service.Channels = map[string]string{"nightly": nightly.Dir} }).start(Options{})
	nightly.url = f.url + "/nightly"
	f.trust(issuer, oidc.GitHub, "hub", "app")
	nightly.trust(issuer, oidc.GitLab, "lab", "app")

	// An empty why expects success. Why an exchange was refused is only in the log.
	run := func(job map[string]string, channel, version, why string) {
		t.Helper()
		home := t.TempDir()
		file := filepath.Join(home, "app-"+version+"-0.conda")
		f.WriteFile(file, archiveOf("app", version))
		command := exec.CommandContext(t.Context(), python, "-B", "-c", uploadWithoutKey, f.url, channel, file)
		// A job that is refused looks for stored credentials, and must find none of this machine's.
		command.Dir, command.Env = home, []string{"HOME=" + home, "DBUS_SESSION_BUS_ADDRESS=unix:path=" + home + "/none"}
		for name, value := range job {
			command.Env = append(command.Env, name+"="+value)
		}
		if output, err := command.CombinedOutput(); (err == nil) != (why == "") || !strings.Contains(string(output)+f.log.String(), why) {
			t.Errorf("app %s to %s: got %v, want %q\n%s", version, channel, err, why, output)
		}
	}
	gitLab := issuer.GitLabJob()
	run(issuer.GitHubJob(), "main", "1", "")
	run(gitLab, "nightly", "2", "")
	run(gitLab, "nightly", "3", "exchanged already")
	run(issuer.GitHubJob(), "nightly", "4", "unknown or revoked")
	f.revoke("hub")
	run(issuer.GitHubJob(), "main", "5", "no rule trusts this job")
	f.has("app", "1")
	nightly.has("app", "2")
}
