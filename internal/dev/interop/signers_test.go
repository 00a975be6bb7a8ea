//go:build interop

package interop

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// holder runs programs with its variables alone, so that none meets this machine's agent or credentials.
type holder struct {
	t   *testing.T
	env []string
}

func (h holder) with(env ...string) holder { return holder{h.t, append(env, h.env...)} }

func (h holder) command(program string, args ...string) *exec.Cmd {
	command := exec.CommandContext(h.t.Context(), program, args...)
	command.Env = h.env
	return command
}

func (h holder) run(program string, args ...string) string {
	h.t.Helper()
	output, err := h.command(program, args...).CombinedOutput()
	if err != nil {
		h.t.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return string(output)
}

// refused wants this exit code and message, and every file in the folders as it was.
func (h holder) refused(code int, message string, dirs []string, args ...string) {
	h.t.Helper()
	before := filesIn(h.t, dirs)
	output, err := h.command(tufshard, args...).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != code || !bytes.Contains(output, []byte(message)) {
		h.t.Fatalf("%q: %v, want exit %d and %q:\n%s", args, err, code, message, output)
	}
	if !maps.Equal(before, filesIn(h.t, dirs)) {
		h.t.Fatalf("%q changed files", args)
	}
}

func filesIn(t *testing.T, dirs []string) map[string]string {
	files := map[string]string{}
	for _, dir := range dirs {
		check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				files[path] = string(mustReadFile(t, path))
			}
			return err
		}))
	}
	return files
}

// inSoftHSM gives the holder an ssh-agent with a key in a token. The agent
// asks before each signature, and is told yes while the file consent exists.
func inSoftHSM(h holder, consent string) (_ holder, key string) {
	t, dir := h.t, h.t.TempDir()
	path := func(name string) string { return filepath.Join(dir, name) }
	module, err := filepath.EvalSymlinks(peerProgram(t, "TUFSHARD_TEST_SOFTHSM"))
	check(t, err)
	check(t, os.WriteFile(path("conf"), []byte("directories.tokendir = "+t.TempDir()+"\n"), 0o600))
	check(t, os.WriteFile(path("pin"), []byte("#!/bin/sh\necho 1234\n"), 0o700))
	check(t, os.WriteFile(path("confirm"), []byte("#!/bin/sh\ntest -e '"+consent+"'\n"), 0o700))
	h = h.with("SOFTHSM2_CONF="+path("conf"), "SSH_ASKPASS_REQUIRE=force", "SSH_AUTH_SOCK="+path("agent"))

	h.run(tufshard, "key", "generate", path("root"), "--algorithm", "ecdsa-p256", "--no-passphrase")
	h.run("softhsm2-util", "--init-token", "--free", "--label", "root", "--pin", "1234", "--so-pin", "5678")
	h.run("softhsm2-util", "--import", path("root.key"), "--token", "root", "--label", "root", "--id", "01", "--pin", "1234")
	check(t, os.Remove(path("root.key")))

	agent := h.with("SSH_ASKPASS="+path("confirm")).command("ssh-agent", "-D", "-a", path("agent"), "-P", module)
	check(t, agent.Start())
	t.Cleanup(func() { _ = agent.Wait() })
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		output, err := h.with("SSH_ASKPASS="+path("pin")).command("ssh-add", "-c", "-s", module).CombinedOutput()
		if err == nil {
			break
		}
		if !bytes.Contains(output, []byte("connecting to agent")) || time.Now().After(deadline) {
			t.Fatalf("ssh-add: %v\n%s", err, output)
		}
	}
	key = "ssh-agent://" + strings.Fields(h.run("ssh-add", "-l"))[1]
	if public := h.run(tufshard, "key", "public", key); !strings.Contains(public, string(mustReadFile(t, path("root.pub")))) {
		t.Fatalf("the token's key is not\n%s", public)
	}
	return h, key
}

const signingKey = `{"KeyUsage": "SIGN_VERIFY", "KeySpec": "ECC_NIST_P256"}`

// askMoto returns the ID of the key that the answer describes, if any.
func askMoto(t *testing.T, action, body string) string {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, peerProgram(t, "TUFSHARD_TEST_MOTO"), strings.NewReader(body))
	check(t, err)
	request.Header.Set("X-Amz-Target", "TrentService."+action)
	request.Header.Set("Content-Type", "application/x-amz-json-1.1")
	response, err := http.DefaultClient.Do(request)
	check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s", action, response.Status)
	}
	var answer struct{ KeyMetadata struct{ KeyID string } }
	_ = json.NewDecoder(response.Body).Decode(&answer)
	return answer.KeyMetadata.KeyID
}

func TestInteropAgentAndAWS(t *testing.T) {
	t.Parallel()
	mustOutput(t, "go", "build", "-C", "../../../packaging/tufshard-kms", "-ldflags", "-s -w", "-o", filepath.Dir(tufshard), ".")
	f := followed{hostChannel(t, "../../../testdata/channel"), t, t.TempDir(), "webapp", "router"}
	check(t, os.WriteFile(f.path("first.json"), mustReadFile(t, f.root()), 0o644))
	home, consent, file := t.TempDir(), filepath.Join(t.TempDir(), "consent"), f.path("ceremony.json")
	watched := []string{f.repo, f.work, home}

	nobody := holder{t, []string{"HOME=" + home}}
	alice, inAgent := inSoftHSM(nobody, consent)
	aws := []string{
		"AWS_ENDPOINT_URL=" + peerProgram(t, "TUFSHARD_TEST_MOTO"), "AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=made-up", "AWS_SECRET_ACCESS_KEY=made-up", "AWS_EC2_METADATA_DISABLED=true",
	}
	bob, both := nobody.with(aws...), alice.with(aws...)
	id := askMoto(t, "CreateKey", signingKey)
	inAWS := "awskms:///" + id
	nobody.run(tufshard, "key", "generate", f.path("carol"), "--no-passphrase")

	// From one key to two of three.
	old, err := filepath.Glob(filepath.Join(f.repo, "keys", "offline", "root-*.pub"))
	check(t, err)
	both.run(tufshard, "ceremony", "start", file, "--repo", f.repo, "--remove-root-key", old[0], "--root-threshold", "2",
		"--add-root-key", inAgent, "--add-root-key", inAWS, "--add-root-key", f.path("carol.pub"))
	nobody.run(tufshard, "ceremony", "sign", file, "--offline-keys", filepath.Dir(old[0]))
	bob.run(tufshard, "ceremony", "sign", file, "--key", inAWS)
	nobody.refused(2, "SSH_AUTH_SOCK is not set", watched, "ceremony", "sign", file, "--key", inAgent)
	nobody.with("SSH_AUTH_SOCK="+f.path("gone")).refused(2, "no ssh-agent answers", watched, "ceremony", "sign", file, "--key", inAgent)
	alice.refused(1, "refused to sign", watched, "ceremony", "sign", file, "--key", inAgent)
	nobody.refused(2, "too few signatures", watched, "ceremony", "finish", file, "--repo", f.repo)
	check(t, os.WriteFile(consent, nil, 0o600))
	alice.run(tufshard, "ceremony", "sign", file, "--key", inAgent)
	f.operator("ceremony", "finish", file)

	// An owner's keys can be there too.
	f.operator("owner", "handover", f.owned, "--output", f.path("handover"))
	owner, releaseKey := inSoftHSM(bob, consent)
	owner.run(tufshard, "owner", "init", f.owned, "--root-key", "awskms:///"+askMoto(t, "CreateKey", signingKey), "--targets-key", releaseKey,
		"--handover", f.path("handover"), "--dir", f.path("owner"), "--output", f.path("x.submission"))
	f.operator("owner", "claim", f.path("x.submission"))
	f.verify("moving to two of three")

	// The two alone sign the next root, one of them from a folder.
	check(t, os.WriteFile(filepath.Join(filepath.Dir(old[0]), "alice.kms"), []byte(inAgent+"\n"), 0o600))
	rotate := []string{"key", "rotate", "freshness", "--repo", f.repo, "--key", inAWS}
	check(t, os.Remove(consent))
	both.refused(1, "refused to sign", watched, rotate...)
	bob.refused(2, "SSH_AUTH_SOCK is not set", watched, rotate...)
	check(t, os.WriteFile(consent, nil, 0o600))
	askMoto(t, "DisableKey", `{"KeyId": "`+id+`"}`)
	both.refused(2, "disabled", watched, rotate...)
	askMoto(t, "EnableKey", `{"KeyId": "`+id+`"}`)
	both.run(tufshard, rotate...)
	f.verify("a root that only the agent and AWS signed")

	dave, next := inSoftHSM(bob, consent)
	dave.run(tufshard, "key", "rotate", "root", "--repo", f.repo, "--key", inAWS, "--key", f.path("carol.key"), "--new-key", next, "--threshold", "1")
	f.verify("rotating to another agent's key")
}
