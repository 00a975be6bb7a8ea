//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
)

func TestInteropRotations(t *testing.T) {
	t.Parallel()
	testRotations(t, "../../../testdata/channel", "webapp", "router")
}

func TestInteropRotationsOnRealData(t *testing.T) {
	t.Parallel()
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	testRotations(t, filepath.Join(data, "conda-forge"), "jupyterlab", "jinja2")
}

// followed is a channel with clients that have only its first root.json.
type followed struct {
	*hostedChannel
	t            *testing.T
	work         string
	plain, owned string
}

func (f followed) path(name string) string { return filepath.Join(f.work, name) }

func (f followed) operator(args ...string) { f.tufshard(f.t, append(args, "--repo", f.repo)...) }

func (f followed) python(cache string) error {
	_, err := programOutput(f.t, peerProgram(f.t, "TUFSHARD_TEST_PYTHON"), "testdata/follow_python_tuf.py",
		f.url, f.path("first.json"), cache, layout.Noarch, f.plain, f.owned)
	return err
}

func (f followed) verify(after string) {
	f.t.Log("after", after)
	for _, cache := range []string{f.path("warm"), f.t.TempDir()} {
		f.tufshard(f.t, "fetch", f.plain, f.owned, "--require-owned", f.owned, "--subdir", "linux-64", "--refresh",
			"--channel", f.url, "--root", f.path("first.json"), "--cache", cache)
		if err := f.python(filepath.Join(cache, "python")); err != nil {
			f.t.Fatal(err)
		}
	}
	report := f.tufshard(f.t, "audit", "--channel", f.file(""), "--root", f.path("first.json"), "--json")
	if !strings.Contains(report, `"findings": []`) {
		f.t.Fatalf("audit: %.2000s", report)
	}
}

// asOwner hands the package over, runs an owner's command, and returns the submission.
func (f followed) asOwner(dir string, args ...string) string {
	f.operator("owner", "handover", f.owned, "--output", f.path("handover"))
	f.tufshard(f.t, append(args, "--handover", f.path("handover"), "--dir", f.path(dir), "--output", f.path("x.submission"))...)
	return f.path("x.submission")
}

// testRotations needs the names of two noarch packages.
func testRotations(t *testing.T, input, plain, owned string) {
	f := followed{hostChannel(t, input), t, t.TempDir(), plain, owned}
	if err := os.WriteFile(f.path("first.json"), mustReadFile(t, f.root()), 0o644); err != nil {
		t.Fatal(err)
	}
	f.operator("owner", "claim", f.asOwner("alice", "owner", "init", owned, "--no-passphrase", "--algorithm", "rsa-pss"))
	f.verify("the claim")
	for _, role := range []string{"root", "targets", "registrar", "content", "freshness"} {
		f.operator("key", "rotate", role, "--algorithm", "ecdsa-p256")
		f.verify("rotating " + role)
		_, err := programOutput(t, tufshard, "key", "rotate", role, "--revoke", "--algorithm", "rsa-pss", "--repo", f.repo)
		if (err != nil) != (role == "freshness") || err != nil && !strings.Contains(err.Error(), "still counts for "+owned) {
			t.Fatalf("revoking %s: %v", role, err)
		}
		f.verify("revoking " + role)
	}
	f.operator("publish", f.asOwner("alice", "owner", "sign"))
	f.operator("owner", "transfer", f.asOwner("bob", "owner", "init", owned, "--no-passphrase"))
	f.operator("ceremony", "run", "--bins", "512")
	f.verify("a transfer and more bins")
}

func TestInteropPythonTUFRecoversFromAFastForward(t *testing.T) {
	t.Parallel()
	f := followed{hostChannel(t, "../../../testdata/channel"), t, t.TempDir(), "webapp", "router"}
	thief := f.path("thief")
	for _, err := range []error{
		os.CopyFS(thief, os.DirFS(f.repo)), os.RemoveAll(filepath.Join(thief, "public")), os.Symlink(f.file(""), filepath.Join(thief, "public")),
		os.WriteFile(f.path("first.json"), mustReadFile(t, f.root()), 0o644),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	for range 4 {
		f.tufshard(t, "key", "rotate", "content", "--repo", thief)
		f.tufshard(t, "renew", "--all", "--repo", thief)
	}
	if err := f.python(f.path("warm")); err != nil {
		t.Fatal(err)
	}
	f.operator("key", "rotate", "registrar", "content", "--revoke")
	if err := f.python(f.path("warm")); err != nil {
		t.Errorf("the revocation did not sign above the thief's versions: %v", err)
	}
	f.operator("key", "rotate", "freshness", "--revoke")
	if err := f.python(f.path("warm")); err != nil {
		t.Error(err)
	}
}
