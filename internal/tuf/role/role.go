// Package role reads, signs and verifies single TUF roles, in go-tuf's types.
//
// go-tuf defines what is valid. It also encodes a role many times over, so canonical
// files of the shapes that tufshard writes take a fast path (decode.go), and everything
// else goes to go-tuf. Without that path a cold fetch takes 1.7 to 1.9 times as long.
// Differential tests hold the two to the same results.
package role

import (
	"fmt"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// RepoField is the member in which every role names its repo.
const RepoField = "tufshard_repo"

// BinName is what a bin has in RepoField. Bins share their keys and are listed by
// version alone, so nothing else keeps one from passing for another.
func BinName(repo, bin string) string { return repo + "/" + bin }

type (
	// Root lists the keys of the four top-level roles.
	Root = metadata.RootType
	// Timestamp names the snapshot.
	Timestamp = metadata.TimestampType
	// Snapshot names every targets role.
	Snapshot = metadata.SnapshotType
	// Targets lists files, and may delegate. A bin is one too.
	Targets = metadata.TargetsType
)

// Header is what all roles have in common.
type Header struct {
	// Repo is empty if the role names none.
	Repo    string
	Version int64
	Expires time.Time
}

// Role is a decoded file. Nothing in it is trusted before Verify succeeds.
// It is safe to share as long as nobody changes it.
type Role[T metadata.Roles] struct {
	Header
	Raw        []byte
	Signed     *T
	Signatures []metadata.Signature

	// payload is the signed part of Raw, if Raw took the fast path.
	payload []byte
}

// Decode parses a role without verifying it.
func Decode[T metadata.Roles](raw []byte) (*Role[T], error) {
	if role, ok := decodeCanonical[T](raw); ok {
		return role, nil
	}
	return decodeGeneral[T](raw)
}

func decodeGeneral[T metadata.Roles](raw []byte) (*Role[T], error) {
	parsed, err := new(metadata.Metadata[T]).FromBytes(raw)
	if err != nil {
		return nil, fmt.Errorf("not valid TUF metadata: %w", err)
	}
	return &Role[T]{Header: headerOf(&parsed.Signed), Raw: raw, Signed: &parsed.Signed, Signatures: parsed.Signatures}, nil
}

func headerOf[T metadata.Roles](signed *T) Header {
	header := func(extra map[string]any, version int64, expires time.Time) Header {
		repo, _ := extra[RepoField].(string)
		return Header{repo, version, expires}
	}
	switch s := any(signed).(type) {
	case *Root:
		return header(s.UnrecognizedFields, s.Version, s.Expires)
	case *Timestamp:
		return header(s.UnrecognizedFields, s.Version, s.Expires)
	case *Snapshot:
		return header(s.UnrecognizedFields, s.Version, s.Expires)
	case *Targets:
		return header(s.UnrecognizedFields, s.Version, s.Expires)
	}
	panic("metadata.Roles has four members")
}

func (h Header) extra() map[string]any { return map[string]any{RepoField: h.Repo} }

// Other TUF clients read only whole seconds in UTC.
func (h Header) expires() time.Time { return h.Expires.UTC().Truncate(time.Second) }

// NewRoot returns a root that has no keys or roles yet.
func NewRoot(h Header) *Root {
	return &Root{
		Type: metadata.ROOT, SpecVersion: metadata.SPECIFICATION_VERSION, ConsistentSnapshot: true,
		Version: h.Version, Expires: h.expires(), UnrecognizedFields: h.extra(),
		Keys: map[string]*metadata.Key{}, Roles: map[string]*metadata.Role{},
	}
}

// NewTimestamp returns a timestamp that names a snapshot.
func NewTimestamp(h Header, snapshot *metadata.MetaFiles) *Timestamp {
	return &Timestamp{
		Type: metadata.TIMESTAMP, SpecVersion: metadata.SPECIFICATION_VERSION,
		Version: h.Version, Expires: h.expires(), UnrecognizedFields: h.extra(),
		Meta: map[string]*metadata.MetaFiles{"snapshot.json": snapshot},
	}
}

// NewSnapshot returns a snapshot of the given files.
func NewSnapshot(h Header, files map[string]*metadata.MetaFiles) *Snapshot {
	return &Snapshot{
		Type: metadata.SNAPSHOT, SpecVersion: metadata.SPECIFICATION_VERSION,
		Version: h.Version, Expires: h.expires(), UnrecognizedFields: h.extra(), Meta: files,
	}
}

// NewTargets returns a targets role with no targets yet.
func NewTargets(h Header) *Targets {
	return &Targets{
		Type: metadata.TARGETS, SpecVersion: metadata.SPECIFICATION_VERSION,
		Version: h.Version, Expires: h.expires(), UnrecognizedFields: h.extra(),
		Targets: map[string]*metadata.TargetFiles{},
	}
}
