package publishtest

import (
	"crypto/sha256"
	"os"
	"path/filepath"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// File returns a published file.
func (c *Channel) File(path string) []byte {
	c.t.Helper()
	data, err := os.ReadFile(filepath.Join(c.Public, path))
	c.check(err)
	return data
}

// Put replaces a published file, or with nil deletes it, and returns what undoes that.
func (c *Channel) Put(path string, data []byte) (restore func()) {
	c.t.Helper()
	name := filepath.Join(c.Public, path)
	old, _ := os.ReadFile(name)
	if c.check(os.RemoveAll(name)); data != nil {
		c.WriteFile(name, data)
	}
	return func() { c.Put(path, old) }
}

// WriteFile writes any file, with its folder.
func (c *Channel) WriteFile(name string, data []byte) {
	c.t.Helper()
	c.check(os.MkdirAll(filepath.Dir(name), 0o755))
	c.check(os.WriteFile(name, data, 0o644))
}

// Index returns a subdir's published index.
func (c *Channel) Index(subdir string) shard.Index {
	c.t.Helper()
	index, err := shard.DecodeIndex(c.File(layout.Index(subdir)))
	c.check(err)
	return index
}

// PutShard stores a shard that nothing signs. records gives JSON by file name.
func (c *Channel) PutShard(subdir, name string, records map[string]string, removed ...string) shard.Entry {
	c.t.Helper()
	forged := shard.Shard{Removed: removed}
	for file, text := range records {
		record, err := shard.ParseRecord(file, []byte(text))
		c.check(err)
		forged.Records = append(forged.Records, record)
	}
	file := zst.Compress(forged.Marshal())
	entry := shard.Entry{Name: name, SHA256: sha256.Sum256(file)}
	c.Put(layout.Shard(subdir, entry.SHA256), file)
	return entry
}

// SignIndex makes the catalog sign an index as a subdir's, as someone with the online keys can.
func (c *Channel) SignIndex(subdir string, index shard.Index) {
	c.t.Helper()
	custom, err := role.EncodeCustom(role.IndexCustom{CreatedAt: index.Info.CreatedAt, Digest: digest.Hex(index.Marshal())})
	c.check(err)
	c.SignInCatalog(layout.Index(subdir), index, custom)
}

// SignInCatalog is SignIndex for any target.
func (c *Channel) SignInCatalog(path string, index shard.Index, custom []byte) {
	c.t.Helper()
	file := zst.Compress(index.Marshal())
	target := subrepo.NewTarget(file)
	target.Custom = custom
	c.Put(layout.Hashed(path, target.SHA256), file)
	c.Put(path, file)
	c.SignTarget(layout.Catalog, path, target)
}

// SignTarget adds a target to a repo's bundle, with the channel's own keys. The
// publisher does not know of it, and must not change that repo afterwards.
func (c *Channel) SignTarget(repo layout.Repo, path string, target subrepo.Target) {
	b := Must(bundle.Decode(c.File(repo.Bundle()), bundle.MaxSize))
	targets := Must(role.Decode[role.Targets](b.Targets)).Signed
	snapshot := Must(role.Decode[role.Snapshot](b.Snapshot)).Signed
	timestamp := Must(role.Decode[role.Timestamp](b.Timestamp)).Signed
	targets.Version++
	snapshot.Version++
	timestamp.Version++
	targets.Targets[path] = role.NewTarget(path, target.Length, target.SHA256, target.Custom)
	b.Targets = Must(role.Sign(targets, c.signers(keys.Content, repo)...))
	snapshot.Meta["targets.json"] = role.Pin(targets.Version, b.Targets)
	b.Snapshot = Must(role.Sign(snapshot, c.signers(keys.Freshness, repo)...))
	timestamp.Meta["snapshot.json"] = role.Pin(snapshot.Version, b.Snapshot)
	b.Timestamp = Must(role.Sign(timestamp, c.signers(keys.Freshness, repo)...))
	c.Put(repo.Bundle(), b.Encode())
}

// Claim lists a package's anchor in the offline-signed targets, behind the publisher's back.
func (c *Channel) Claim(name string) {
	repo := layout.Package(name)
	c.SignTarget(layout.Top, repo.AnchorTarget(), subrepo.NewTarget(c.File(repo.Role("root", 1))))
}

func (c *Channel) signers(of keys.Role, repo layout.Repo) (signers []*keys.Signer) {
	if repo == layout.Top && of == keys.Content {
		file := Must(filepath.Glob(filepath.Join(c.Config.OfflineKeys(), "targets*.key")))[0]
		return []*keys.Signer{Must(keys.ParsePrivateKey(Must(os.ReadFile(file)), nil))}
	}
	id := Must(c.Ledger.Channel(c.t.Context())).ID
	for _, secret := range Must(keyring.NewOnline(c.Config).All(c.t.Context(), of)) {
		signers = append(signers, secret.Derive(of, repo.Name(id)))
	}
	return signers
}

// Must turns an error into a panic, which fails the test.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// SignNotices makes the catalog sign any bytes as notices.json.
func (c *Channel) SignNotices(file string) {
	c.t.Helper()
	index := c.Index(layout.Noarch)
	custom := role.IndexCustom{CreatedAt: index.Info.CreatedAt, Digest: digest.Hex(index.Marshal()), Notices: []byte(file)}
	c.SignInCatalog(layout.Index(layout.Noarch), index, Must(role.EncodeCustom(custom)))
}

// Post adds a notice that lasts an hour, and returns its ID.
func (c *Channel) Post(message string) string {
	c.t.Helper()
	notice := notices.New(message, "info", c.Now(), time.Hour)
	c.check(upkeep.AddNotice(c.t.Context(), c.Publisher, notice))
	return notice.ID
}
