package publish_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
)

func TestNothingIsSignedThatClientsCannotRead(t *testing.T) {
	c := publishtest.New(t)
	var depends []string
	for i := range 3400 {
		depends = append(depends, fmt.Sprintf("%064d", i))
	}
	c.Add(made(linux, "wide", "1", depends...))
	for range 17 {
		c.Advance(200 * 24 * time.Hour)
		_, _ = c.Renew(t.Context(), false) // only the offline roles expire
	}
	c.Advance(-17 * 200 * 24 * time.Hour)
	if got := watch(t, c).verified(t, "wide"); len(got) != 1 {
		t.Errorf("just under the limit, with a full chain of roots, a client sees %d records", len(got))
	}
	if _, err := tryPublish(t, c.Publisher, publish.AddOptions{}, made(noarch, "wide", "2", depends[:100]...)); !errors.Is(err, fault.Input) {
		t.Errorf("over the limit: %v", err)
	}
}

func TestAMissingSecretIsTheHostsFault(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	succeed(t, os.Remove(checked(filepath.Glob(filepath.Join(c.Config().OnlineKeys(), "registrar*")))(t)[0]))
	p := c.Open(nil)
	_, err := tryPublish(t, p, publish.AddOptions{}, made(linux, "new", "1"))
	if !errors.Is(err, keyring.ErrMissing) || publish.IsRefusal(err) || strings.Contains(err.Error(), "signing") {
		t.Errorf("a new name: %v", err)
	}
	checked(tryPublish(t, p, publish.AddOptions{}, made(linux, "app", "2")))(t)
}

func TestWhatNeedsNoKeyIsOnlyDamage(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	id := strings.TrimSuffix(checked(role.Decode[role.Root](c.Root))(t).Repo, "/top")
	for _, path := range []layout.Repo{layout.Package("app"), layout.Package("new")} {
		header := role.Header{Repo: path.Name(id), Version: 9, Expires: c.Now().Add(time.Hour)}
		forged := checked(role.Sign(role.NewTimestamp(header, role.Pin(9, nil)), checked(keys.Generate(keys.Ed25519))(t)))(t)
		succeed(t, os.MkdirAll(treeFile(c, path.Dir()), 0o755))
		succeed(t, os.WriteFile(treeFile(c, path.Timestamp()), forged, 0o644))
		succeed(t, os.WriteFile(treeFile(c, path.Role("root", 2)), []byte("x"), 0o644))
	}
	c.Add(made(linux, "app", "2"), made(linux, "new", "1"))
	checked(c.Reindex(t.Context(), publish.ReindexOptions{}))(t)
	if got := agreed(t, c, watch(t, c), "app", "lib", "base", "new"); len(got) != 5 {
		t.Errorf("the channel lists %v", got)
	}
}

func TestOnePackageAheadOfTheLedgerDoesNotStopRenewal(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	thief := filepath.Join(t.TempDir(), "thief")
	succeed(t, os.CopyFS(thief, os.DirFS(c.Dir)))
	p := checked(publish.Open(t.Context(), thief, c.Options()))(t)
	checked(tryPublish(t, p, publish.AddOptions{}, made(linux, "app", "666"), made(linux, "planted", "1")))(t)
	succeed(t, p.Close())
	for _, path := range []layout.Repo{layout.Package("app"), layout.Package("planted")} {
		succeed(t, os.RemoveAll(treeFile(c, path.Dir())))
		succeed(t, os.CopyFS(treeFile(c, path.Dir()), os.DirFS(filepath.Join(thief, "public", path.Dir()))))
	}

	c.Advance(8 * 24 * time.Hour)
	if _, err := c.Renew(t.Context(), false); !errors.Is(err, fault.Verification) || len(watch(t, c).verified(t, "lib", "base")) != 2 {
		t.Errorf("renewing: %v", err)
	}
	if _, err := tryPublish(t, c.Publisher, publish.AddOptions{}, made(linux, "planted", "2")); err == nil || !strings.Contains(err.Error(), "the ledger has no such repo") {
		t.Errorf("publishing a name that a thief has signed: %v", err)
	}
}
