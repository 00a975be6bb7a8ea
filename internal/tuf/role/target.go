package role

import (
	"crypto/sha256"
	"encoding/json"
	jsonv2 "encoding/json/v2"
	"errors"
	"fmt"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// Description is the channel.json target, and its custom value.
// Here and below, the fields stand in canonical order.
type Description struct {
	BaseURL string   `json:"base_url"`
	Format  int      `json:"format"`
	ID      string   `json:"id"`
	Subdirs []string `json:"subdirs"`
	// Revoked and FirstRoot are for a publisher that has lost its ledger, and for the audit.
	Revoked   []string `json:"revoked,omitempty"`
	FirstRoot int64    `json:"first_root,omitzero"`
	// Floor is the version above which new sub-repos begin, since a revocation has deleted others up to it.
	Floor int64 `json:"floor,omitzero"`
}

// AnchorCustom is the custom value of an anchor in a bin, once the sub-repo has later roots.
type AnchorCustom struct {
	// Newest is the hex SHA-256 of the last of them.
	Newest string `json:"newest"`
}

// NewestRootOf returns the hash in an anchor's AnchorCustom, or "".
func NewestRootOf(anchor *metadata.TargetFiles) string {
	if anchor.Custom == nil {
		return ""
	}
	custom, _ := CustomOf[AnchorCustom](anchor) // what cannot be read vouches for nothing
	return custom.Newest
}

// ShardCustom is the custom value of a shard target.
type ShardCustom struct {
	Depends []string `json:"depends"`
}

// IndexCustom is the custom value of the catalog's target for a full index.
type IndexCustom struct {
	CreatedAt string `json:"created_at"`
	// Digest is the hex SHA-256 of the canonical, uncompressed index.
	Digest string `json:"digest"`
	// Notices is the channel's notices.json, and only noarch has it. As a target
	// of its own, it would be a finding in the audits of earlier releases.
	Notices []byte `json:"notices,omitempty"`
	// RunExports says that the subdir's run_exports.json is built from the shards, and is not the operator's own.
	RunExports bool `json:"run_exports,omitzero"`
}

// UpdateCustom is the custom value of the catalog's target for a daily or weekly file.
type UpdateCustom struct {
	Since string `json:"since"`
}

// Custom is any of the custom values.
type Custom interface {
	Description | AnchorCustom | ShardCustom | IndexCustom | UpdateCustom
}

// EncodeCustom returns a custom value as JSON.
func EncodeCustom[C Custom](custom C) ([]byte, error) { return jsonv2.Marshal(custom) }

// CustomOf reads a target's custom value, which must be there.
func CustomOf[C Custom](target *metadata.TargetFiles) (C, error) {
	var custom C
	if target.Custom == nil {
		return custom, fmt.Errorf("target %s has no custom value", target.Path)
	}
	if err := jsonv2.Unmarshal(*target.Custom, &custom); err != nil {
		return custom, fmt.Errorf("custom value of target %s: %w", target.Path, err)
	}
	return custom, nil
}

// NewTarget describes a file. custom may be nil.
func NewTarget(path string, length int64, sum [32]byte, custom []byte) *metadata.TargetFiles {
	return newTarget(path, length, metadata.Hashes{"sha256": sum[:]}, custom)
}

func newTarget(path string, length int64, hashes metadata.Hashes, custom []byte) *metadata.TargetFiles {
	target := &metadata.TargetFiles{Path: path, Length: length, Hashes: hashes}
	if custom != nil {
		target.Custom = new(json.RawMessage(custom))
	}
	return target
}

// SHA256Of returns the hash that names a target's file.
func SHA256Of(target *metadata.TargetFiles) ([32]byte, error) {
	sum := target.Hashes["sha256"]
	if len(sum) != sha256.Size {
		return [32]byte{}, errors.New("target " + target.Path + " has no SHA-256")
	}
	return [32]byte(sum), nil
}

// Pin is the entry by which a timestamp or snapshot names exactly these bytes.
func Pin(version int64, file []byte) *metadata.MetaFiles {
	sum := sha256.Sum256(file)
	return &metadata.MetaFiles{Version: version, Length: int64(len(file)), Hashes: metadata.Hashes{"sha256": sum[:]}}
}
