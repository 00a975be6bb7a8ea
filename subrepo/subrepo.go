// Package subrepo signs the lower level of the scale-out architecture: the TUF
// repo of one package. Package [github.com/tufshard/tufshard/toplevel] signs the
// upper level. Neither does any I/O.
//
// A sub-repo is ordinary TUF with no delegations, and its targets are the
// package's shards. So a client follows only the packages that it uses, and a
// release changes no other package's roles. Clients are not shipped its root.
// They learn it from the top-level repo, which lists it as a target; that root is
// the package's anchor.
//
// # Building
//
// Start from a [Repo] that has only its Name. Call [Repo.SignRoot],
// [Repo.SignTargets], [Repo.SignSnapshot] and [Repo.SignTimestamp], in that order;
// each makes the next version of its role. Then have the top-level repo list
// Roots[0]. [keys.Secret.Derive] gives every package keys of its own, so that none
// need be stored.
//
// # Releasing and renewing
//
// A release signs the targets, the snapshot and the timestamp. Renewal signs the
// role that is about to expire, and those after it. Neither touches the top level.
//
// # Rotating
//
// Sign a root that lists the new keys, with the old root key and the new, and sign
// the roles whose keys changed. Clients follow the roots from the anchor, so the
// top level stays as it is. If the old root key is lost or stolen, the top-level
// repo must list the new root as the anchor instead.
package subrepo

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
)

// Role is one signed version of a role. Its zero value comes before version 1.
type Role struct {
	Version int64
	Expires time.Time
	// Data is the role's file.
	Data []byte
}

// Repo is the current state of a sub-repo. Signing with a copy leaves the
// original as it was.
type Repo struct {
	// Name is the channel's ID and the repo's path: "CHANNEL-ID/packages/numpy".
	Name string
	// Roots runs from the anchor, which the top-level repo signs, to the newest.
	Roots                        []Role
	Targets, Snapshot, Timestamp Role
}

// Quorum is the keys of a role, and how many of them must sign.
type Quorum struct {
	Keys      []keys.PublicKey
	Threshold int
}

// Only is the quorum of a single key.
func Only(key keys.PublicKey) Quorum { return Quorum{[]keys.PublicKey{key}, 1} }

// RootKeys is what a root lists. Freshness signs both snapshot and timestamp.
type RootKeys struct{ Root, Targets, Freshness Quorum }

// Target describes a file.
type Target struct {
	Length int64
	SHA256 [32]byte
	// Custom is a JSON object without floats, or nil.
	Custom []byte
}

// NewTarget describes the file with these bytes.
func NewTarget(data []byte) Target {
	return Target{Length: int64(len(data)), SHA256: sha256.Sum256(data)}
}

// Root returns the newest root.
func (r *Repo) Root() Role {
	if len(r.Roots) == 0 {
		return Role{}
	}
	return r.Roots[len(r.Roots)-1]
}

// SignRoot adds the next root. For clients to follow it, the signers must
// meet the root quorums of both this root and the one before.
func (r *Repo) SignRoot(listed RootKeys, expires time.Time, signers ...*keys.Signer) error {
	root := role.NewRoot(r.next(r.Root(), expires))
	for name, quorum := range map[string]Quorum{
		metadata.ROOT: listed.Root, metadata.TARGETS: listed.Targets,
		metadata.SNAPSHOT: listed.Freshness, metadata.TIMESTAMP: listed.Freshness,
	} {
		ids, err := role.ListKeys(root.Keys, quorum.Keys, quorum.Threshold)
		if err != nil {
			return fmt.Errorf("role %s: %w", name, err)
		}
		root.Roles[name] = &metadata.Role{KeyIDs: ids, Threshold: quorum.Threshold}
	}
	data, err := role.Sign(root, signers...)
	if err == nil {
		r.Roots = append(slices.Clip(r.Roots), Role{root.Version, root.Expires, data})
	}
	return err
}

// SignTargets replaces the targets, which are given by their paths.
func (r *Repo) SignTargets(targets map[string]Target, expires time.Time, signers ...*keys.Signer) error {
	signed := role.NewTargets(r.next(r.Targets, expires))
	for path, target := range targets {
		signed.Targets[path] = role.NewTarget(path, target.Length, target.SHA256, target.Custom)
	}
	data, err := role.Sign(signed, signers...)
	if err == nil {
		r.Targets = Role{signed.Version, signed.Expires, data}
	}
	return err
}

// SignSnapshot names the current targets.
func (r *Repo) SignSnapshot(expires time.Time, signers ...*keys.Signer) error {
	if r.Targets.Data == nil {
		return errors.New("sign the targets before the snapshot")
	}
	signed := role.NewSnapshot(r.next(r.Snapshot, expires),
		map[string]*metadata.MetaFiles{"targets.json": role.Pin(r.Targets.Version, r.Targets.Data)})
	data, err := role.Sign(signed, signers...)
	if err == nil {
		r.Snapshot = Role{signed.Version, signed.Expires, data}
	}
	return err
}

// SignTimestamp names the current snapshot.
func (r *Repo) SignTimestamp(expires time.Time, signers ...*keys.Signer) error {
	if r.Snapshot.Data == nil {
		return errors.New("sign the snapshot before the timestamp")
	}
	signed := role.NewTimestamp(r.next(r.Timestamp, expires), role.Pin(r.Snapshot.Version, r.Snapshot.Data))
	data, err := role.Sign(signed, signers...)
	if err == nil {
		r.Timestamp = Role{signed.Version, signed.Expires, data}
	}
	return err
}

func (r *Repo) next(current Role, expires time.Time) role.Header {
	return role.Header{Repo: r.Name, Version: current.Version + 1, Expires: expires}
}

// Bundle returns bundle.msgpack.zst.
func (r *Repo) Bundle() []byte {
	b := bundle.Bundle{Timestamp: r.Timestamp.Data, Snapshot: r.Snapshot.Data, Targets: r.Targets.Data}
	for i, root := range r.Roots {
		if i == 0 || i >= len(r.Roots)-bundle.RecentRoots {
			b.Roots = append(b.Roots, root.Data)
		}
	}
	return b.Encode()
}
