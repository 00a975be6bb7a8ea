package rekey_test

import (
	"crypto/sha256"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v\nwant %q of the kind %q", err, text, kind)
	}
}

func record(name, version string, depends ...string) publishtest.Record {
	return publishtest.NewRecord(layout.Noarch, name, version, depends...)
}

// world is a channel with the registry-held packages app and lib.
type world struct {
	*publishtest.Channel
	t *testing.T
	// beforeServing, if set, is told of each file that go-tuf asks for.
	beforeServing func(file string)
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{Channel: publishtest.New(t, func(o *publish.InitOptions) { o.Bins = 2 }), t: t}
	w.Add(record("app", "1"), record("lib", "1"))
	return w
}

func (w *world) ring() *keyring.Offline { return &keyring.Offline{Dir: w.Config.OfflineKeys()} }

func (w *world) tree() store.Store { return must(store.OpenFolder(w.Public)) }

func (w *world) file(path string) string { return filepath.Join(w.Public, filepath.FromSlash(path)) }

func (w *world) try(request rekey.Request) (rekey.Outcome, error) {
	return rekey.Change(w.t.Context(), w.Publisher, request, w.ring())
}

func (w *world) change(request rekey.Request) rekey.Outcome {
	w.t.Helper()
	outcome, err := w.try(request)
	if err != nil {
		w.t.Fatal(err)
	}
	return outcome
}

func rotation(revoke bool, roles ...string) rekey.Request {
	return rekey.Request{Rotate: roles, Revoke: revoke}
}

func claim(submission *owner.Submission) rekey.Request {
	return rekey.Request{Claims: []*owner.Submission{submission}}
}

func transfer(submission *owner.Submission) rekey.Request {
	return rekey.Request{Claims: []*owner.Submission{submission}, Transfer: true}
}

func (w *world) status() upkeep.Status { return must(upkeep.ReadStatus(w.t.Context(), w.Publisher, 0)) }

// key derives a repo's key from the current secret.
func (w *world) key(role keys.Role, repo string) *keys.Signer {
	for _, info := range must(rekey.ListKeys(w.t.Context(), w.Publisher, w.ring())) {
		if info.Role == string(role) && info.State == rekey.KeyCurrent {
			return must(keyring.NewOnline(w.Config).Secret(w.t.Context(), role, info.ID)).Derive(role, repo)
		}
	}
	panic("no current secret")
}

// lose deletes a role's secrets or keys, and forgets what the publisher has read.
func (w *world) lose(role string) {
	for _, file := range must(filepath.Glob(filepath.Join(w.Dir, "keys", "*", role+"-*"))) {
		check(os.Remove(file))
	}
	w.Publisher = w.Open(nil)
}

// unchangedBy fails if an action touches the tree, the keys or what status shows.
func (w *world) unchangedBy(action func()) {
	w.t.Helper()
	state := func() map[string][32]byte {
		hashes := map[string][32]byte{}
		check(filepath.WalkDir(w.Dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && !strings.Contains(path, "ledger.db") {
				hashes[path] = sha256.Sum256(must(os.ReadFile(path)))
			}
			return err
		}))
		if pending := w.status().Pending; pending.Rotation != nil || pending.Writes > 0 {
			hashes["pending"] = [32]byte{}
		}
		return hashes
	}
	before := state()
	action()
	if !maps.Equal(before, state()) {
		w.t.Error("something changed")
	}
}

// stolen returns a copy of the repo with all its keys. It writes to the real tree, or to a mirror of it.
func (w *world) stolen(realTree bool) *world {
	c := &publishtest.Channel{Dir: filepath.Join(w.t.TempDir(), "stolen"), Root: w.Root}
	check(os.CopyFS(c.Dir, os.DirFS(w.Dir)))
	c.Public = filepath.Join(c.Dir, "public")
	if realTree {
		c.Public = w.Public
	}
	settings := must(config.Load(c.Dir))
	settings.Store = c.Public
	check(os.WriteFile(settings.Path(config.FileName), must(settings.Marshal()), 0o600))
	c.Publisher = must(txn.Open(w.t.Context(), c.Dir, txn.Options{Now: w.Now}))
	w.t.Cleanup(func() { check(c.Close()) })
	return &world{Channel: c, t: w.t}
}

func (w *world) publish(records ...publishtest.Record) error {
	_, err := release.Publish(w.t.Context(), w.Publisher, publishtest.Read(w.t, publishtest.Folder(w.t, records...)), release.AddOptions{})
	return err
}

// takeFrom overwrites a folder of the tree with another tree's.
func (w *world) takeFrom(other *world, dir string) {
	check(os.RemoveAll(w.file(dir)))
	check(os.CopyFS(w.file(dir), os.DirFS(other.file(dir))))
}

func roleOf(header role.Header, data []byte) subrepo.Role {
	return subrepo.Role{Version: header.Version, Expires: header.Expires, Data: data}
}

// read returns a repo as its bundle has it.
func (w *world) read(path layout.Repo) subrepo.Repo {
	b := must(bundle.Decode(must(os.ReadFile(w.file(path.Bundle()))), bundle.MaxSize))
	targets := must(role.Decode[role.Targets](b.Targets))
	r := subrepo.Repo{
		Name: targets.Repo, Targets: roleOf(targets.Header, b.Targets),
		Snapshot:  roleOf(must(role.Decode[role.Snapshot](b.Snapshot)).Header, b.Snapshot),
		Timestamp: roleOf(must(role.Decode[role.Timestamp](b.Timestamp)).Header, b.Timestamp),
	}
	for _, root := range b.Roots {
		r.Roots = append(r.Roots, roleOf(must(role.Decode[role.Root](root)).Header, root))
	}
	return r
}

func (w *world) rootVersion(path layout.Repo) int64 { return new(w.read(path)).Root().Version }

// plant writes a repo's files behind the ledger's back.
func (w *world) plant(path layout.Repo, r subrepo.Repo) {
	for file, data := range map[string][]byte{
		path.Role("root", r.Root().Version): r.Root().Data, path.Role("targets", r.Targets.Version): r.Targets.Data,
		path.Role("snapshot", r.Snapshot.Version): r.Snapshot.Data, path.Timestamp(): r.Timestamp.Data, path.Bundle(): r.Bundle(),
	} {
		check(os.WriteFile(w.file(file), data, 0o644))
	}
}

// person is an owner on their own machine.
type person struct {
	w   *world
	dir string
}

func (w *world) newOwner(name string) (person, *owner.Submission) {
	p := person{w, w.t.TempDir()}
	return p, p.read(p.folder().Init(w.t.Context(), name, *w.handover(name), owner.NewKeys{}, false))
}

func (w *world) handover(name string) *owner.Handover {
	file := filepath.Join(w.t.TempDir(), "handover")
	check(must(rekey.Handover(w.t.Context(), w.Publisher, name)).Write(file))
	return new(must(owner.ReadHandover(file)))
}

func (w *world) owned(name string) person {
	p, first := w.newOwner(name)
	w.change(claim(first))
	return p
}

func (p person) folder() owner.Folder {
	return owner.Folder{Dir: p.dir, Keys: &keyring.Offline{Dir: owner.KeyDir(p.dir)}, Out: filepath.Join(p.dir, "out.submission"), Now: p.w.Now()}
}

func (p person) read(result owner.Result, err error) *owner.Submission {
	check(err)
	submission := must(owner.ReadSubmission(result.Submission))
	p.w.t.Cleanup(func() { check(submission.Close()) })
	return submission
}

func (p person) edit(edit owner.Edit) *owner.Submission {
	return p.read(p.folder().Sign(p.w.t.Context(), edit))
}

func (p person) sign(records ...publishtest.Record) *owner.Submission {
	if len(records) == 0 {
		return p.edit(owner.Edit{})
	}
	return p.edit(owner.Edit{Add: publishtest.Read(p.w.t, publishtest.Folder(p.w.t, records...))})
}

func (w *world) submit(submissions ...*owner.Submission) error {
	_, err := release.Submit(w.t.Context(), w.Publisher, submissions, release.AddOptions{})
	return err
}
