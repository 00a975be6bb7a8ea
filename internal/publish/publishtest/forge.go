package upstreamtest

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Index returns a subdir's published index.
func (u *Upstream) Index(subdir string) shard.Index {
	u.t.Helper()
	index, err := shard.DecodeIndex(u.File(layout.Index(subdir)))
	u.check(err)
	return index
}

// PutShard stores a shard that nothing signs. records gives JSON by file name.
func (u *Upstream) PutShard(subdir, name string, records map[string]string, removed ...string) shard.Entry {
	u.t.Helper()
	forged := shard.Shard{Removed: removed}
	for file, text := range records {
		record, err := shard.ParseRecord(file, []byte(text))
		u.check(err)
		forged.Records = append(forged.Records, record)
	}
	file := zst.Compress(forged.Marshal())
	entry := shard.Entry{Name: name, SHA256: sha256.Sum256(file)}
	u.Put(layout.Shard(subdir, entry.SHA256), file)
	return entry
}

// SignIndex makes the catalog sign an index, as someone with the online keys can.
func (u *Upstream) SignIndex(index shard.Index) {
	u.t.Helper()
	digest, file := sha256.Sum256(index.Marshal()), zst.Compress(index.Marshal())
	target := subrepo.NewTarget(file)
	var err error
	target.Custom, err = role.EncodeCustom(role.IndexCustom{CreatedAt: index.Info.CreatedAt, Digest: hex.EncodeToString(digest[:])})
	u.check(err)
	path := layout.Index(index.Info.Subdir)
	u.Put(layout.Hashed(path, target.SHA256), file)
	u.Put(path, file)
	u.SignTarget(layout.Catalog, path, target)
}

// SignTarget adds a target to a sub-repo's bundle, as someone with the online keys can.
func (u *Upstream) SignTarget(path layout.Repo, name string, target subrepo.Target) {
	u.t.Helper()
	roles, err := bundle.Decode(u.File(path.Bundle()), bundle.MaxSize)
	u.check(err)
	current, err := role.Decode[role.Targets](roles.Targets)
	u.check(err)
	timestamp, err := role.Decode[role.Timestamp](roles.Timestamp)
	u.check(err)
	targets, err := txn.TargetsIn(roles.Targets)
	u.check(err)
	targets[name] = target
	repo := subrepo.Repo{Name: current.Repo}
	repo.Targets.Version, repo.Timestamp.Version = current.Version, timestamp.Version
	repo.Snapshot.Version = timestamp.Signed.Meta["snapshot.json"].Version
	expires := u.Now().Add(7 * 24 * time.Hour)
	u.check(repo.SignTargets(targets, expires, u.signers(keys.Content, repo.Name)...))
	u.check(repo.SignSnapshot(expires, u.signers(keys.Freshness, repo.Name)...))
	u.check(repo.SignTimestamp(expires, u.signers(keys.Freshness, repo.Name)...))
	roles.Targets, roles.Snapshot, roles.Timestamp = repo.Targets.Data, repo.Snapshot.Data, repo.Timestamp.Data
	u.Put(path.Bundle(), roles.Encode())
}

func (u *Upstream) signers(role keys.Role, repo string) (signers []*keys.Signer) {
	u.t.Helper()
	secrets, err := keyring.NewOnline(u.Config).All(u.t.Context(), role)
	u.check(err)
	for _, secret := range secrets {
		signers = append(signers, secret.Derive(role, repo))
	}
	return signers
}
