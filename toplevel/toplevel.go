// Package toplevel signs the upper level of the scale-out architecture: a
// channel's top-level TUF repo. Package [subrepo] signs the lower level, one repo
// for each package. Neither does any I/O.
//
// The top level's root is the only one that clients are shipped. Its targets are
// the anchors: the root at which a client begins to trust each sub-repo. They are
// spread over [Bins], which an online key signs, so that a new package needs no
// offline key and a client downloads only the bins of the names that it wants.
//
// # Building
//
// Start from a [Repo] that has only its Name. Call [Repo.SignRoot],
// [Repo.SignTargets], [Repo.SignBin] for every bin, [Repo.SignSnapshot] and
// [Repo.SignTimestamp], in that order. With no signers, SignRoot and SignTargets
// make drafts for key holders to sign elsewhere.
//
// # Adding a package
//
// A new or replaced anchor needs its bin, the snapshot and the timestamp. A release
// needs nothing here. An anchor in [Delegation.Owned] is signed offline and wins
// over the bins, so that the online keys cannot replace it.
//
// # Rotating
//
// For new root, targets or freshness keys, sign a root that lists them, with the
// old root keys and the new, and sign the roles whose keys changed. For a new
// registrar key, sign the targets and every bin. Either way, end with the snapshot
// and the timestamp. Clients get there from the root that they were shipped.
package toplevel

import (
	"errors"
	"fmt"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// Repo is the current state of the top-level repo, apart from its bins.
// Its Name is "CHANNEL-ID/top", and its Roots start at version 1.
type Repo subrepo.Repo

func (r *Repo) common() *subrepo.Repo { return (*subrepo.Repo)(r) }

// Root returns the newest root.
func (r *Repo) Root() subrepo.Role { return r.common().Root() }

// SignRoot adds the next root. For clients to follow it, the signers must
// meet the root quorums of both this root and the one before.
func (r *Repo) SignRoot(listed subrepo.RootKeys, expires time.Time, signers ...*keys.Signer) error {
	return r.common().SignRoot(listed, expires, signers...)
}

// Delegation is the content of the offline-signed targets role.
type Delegation struct {
	Bins Bins
	// Registrar signs the bins.
	Registrar subrepo.Quorum
	// Owned holds the anchors of owned packages, by target path. They win over the bins.
	Owned map[string]subrepo.Target
}

// SignTargets replaces the targets role.
func (r *Repo) SignTargets(d Delegation, expires time.Time, signers ...*keys.Signer) error {
	if err := d.Bins.Check(); err != nil {
		return err
	}
	signed := role.NewTargets(role.Header{Repo: r.Name, Version: r.Targets.Version + 1, Expires: expires})
	addTargets(signed, d.Owned)
	signed.Delegations = &metadata.Delegations{Keys: map[string]*metadata.Key{}, SuccinctRoles: d.Bins.succinct()}
	ids, err := role.ListKeys(signed.Delegations.Keys, d.Registrar.Keys, d.Registrar.Threshold)
	if err != nil {
		return fmt.Errorf("bins: %w", err)
	}
	signed.Delegations.SuccinctRoles.KeyIDs, signed.Delegations.SuccinctRoles.Threshold = ids, d.Registrar.Threshold
	data, err := role.Sign(signed, signers...)
	if err == nil {
		r.Targets = subrepo.Role{Version: signed.Version, Expires: signed.Expires, Data: data}
	}
	return err
}

// SignBin returns a bin's version after previous, with the same targets plus the
// changed ones. It leaves r alone, so bins can be signed in parallel.
func (r *Repo) SignBin(name string, previous subrepo.Role, changed map[string]subrepo.Target, expires time.Time, signers ...*keys.Signer) (subrepo.Role, error) {
	signed := role.NewTargets(role.Header{Repo: role.BinName(r.Name, name), Version: previous.Version + 1, Expires: expires})
	if previous.Data != nil {
		old, err := role.Decode[role.Targets](previous.Data)
		if err != nil {
			return subrepo.Role{}, err
		}
		signed.Targets = old.Signed.Targets
	}
	addTargets(signed, changed)
	data, err := role.Sign(signed, signers...)
	return subrepo.Role{Version: signed.Version, Expires: signed.Expires, Data: data}, err
}

func addTargets(signed *role.Targets, targets map[string]subrepo.Target) {
	for path, target := range targets {
		signed.Targets[path] = role.NewTarget(path, target.Length, target.SHA256, target.Custom)
	}
}

// SignSnapshot names the current targets role and these new versions of bins.
// Every other bin keeps its entry, as TUF demands.
func (r *Repo) SignSnapshot(bins map[string]int64, expires time.Time, signers ...*keys.Signer) error {
	if r.Targets.Data == nil {
		return errors.New("sign the targets before the snapshot")
	}
	files := map[string]*metadata.MetaFiles{}
	if r.Snapshot.Data != nil {
		old, err := role.Decode[role.Snapshot](r.Snapshot.Data)
		if err != nil {
			return err
		}
		files = old.Signed.Meta
	}
	files["targets.json"] = role.Pin(r.Targets.Version, r.Targets.Data)
	for name, version := range bins {
		if old := files[name+".json"]; old != nil && version < old.Version {
			return fmt.Errorf("%s would go back from version %d to %d", name, old.Version, version)
		}
		files[name+".json"] = &metadata.MetaFiles{Version: version}
	}
	signed := role.NewSnapshot(role.Header{Repo: r.Name, Version: r.Snapshot.Version + 1, Expires: expires}, files)
	data, err := role.Sign(signed, signers...)
	if err == nil {
		r.Snapshot = subrepo.Role{Version: signed.Version, Expires: signed.Expires, Data: data}
	}
	return err
}

// SignTimestamp names the current snapshot.
func (r *Repo) SignTimestamp(expires time.Time, signers ...*keys.Signer) error {
	return r.common().SignTimestamp(expires, signers...)
}

// Bundle returns bundle.msgpack.zst.
func (r *Repo) Bundle() []byte {
	recent := *r.common()
	recent.Roots = r.Roots[max(0, len(r.Roots)-bundle.RecentRoots):]
	return recent.Bundle()
}
