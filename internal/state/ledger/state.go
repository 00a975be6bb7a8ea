package ledger

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/toplevel"
)

// The tags in this file are the stored format. Add members; never rename one.

// Blob identifies a content-addressed file. Its zero value is no file.
type Blob struct {
	SHA256 [32]byte `json:"sha256" msgpack:"h"`
	Size   int64    `json:"size" msgpack:"n"`
}

// BlobOf identifies these bytes.
func BlobOf(data []byte) Blob { return Blob{sha256.Sum256(data), int64(len(data))} }

// IsZero reports whether there is no such file.
func (b Blob) IsZero() bool { return b == Blob{} }

// Secrets names, by ID, the online secrets that a repo's keys come from.
type Secrets struct {
	Registrar string `json:"registrar" msgpack:"r"`
	Content   string `json:"content" msgpack:"c"`
	Freshness string `json:"freshness" msgpack:"f"`
}

// Of returns the member for a role.
func (s *Secrets) Of(role keys.Role) *string {
	switch role {
	case keys.Registrar:
		return &s.Registrar
	case keys.Content:
		return &s.Content
	default:
		return &s.Freshness
	}
}

// Channel is what the ledger holds once.
type Channel struct {
	// Revision rises with every commit.
	Revision int64  `json:"-"`
	ID       string `json:"id"`
	// Secrets are those that new repos get.
	Secrets   Secrets `json:"secrets"`
	BinPrefix string  `json:"bin_prefix"`
	BinCount  int     `json:"bin_count"`
	// Description is the channel.json that the bins name.
	Description Blob               `json:"description"`
	Subdirs     map[string]*Subdir `json:"subdirs"`

	// Ceremonies were started, and wait for signatures.
	Ceremonies []Ceremony `json:"ceremonies,omitzero"`
	// Rotation is nil unless a change of keys has begun and not ended.
	Rotation *Rotation `json:"rotation,omitzero"`
	// FormerSecrets are the IDs of replaced secrets, which must never come back.
	FormerSecrets []string `json:"former_secrets,omitzero"`
	// RevokedSecrets are those of them that count as stolen or lost.
	RevokedSecrets []string `json:"revoked_secrets,omitzero"`
	// RevokedKeys are the offline keys that do, by the first digits of their IDs.
	RevokedKeys []string `json:"revoked_keys,omitzero"`
	// FirstRoot is the top-level root below which a broken chain has left out versions, if it has.
	FirstRoot int64 `json:"first_root,omitzero"`
	// Floor is the highest version in any sub-repo that a revocation has deleted. New ones begin above it.
	Floor int64 `json:"floor,omitzero"`
	// TriedBucket stands for the store setting whose conditional writes were last tried.
	TriedBucket string `json:"tried_bucket,omitzero"`
	// FrontPage stands for what index.html was last made from.
	FrontPage string `json:"front_page,omitzero"`
	// Unrecovered are the packages that the top-level repo lists and recover could not adopt,
	// with the shards that the catalog gave them, by subdir.
	Unrecovered map[string]map[string]Blob `json:"unrecovered,omitzero"`
}

// Bins returns how the top-level repo spreads its targets.
func (c *Channel) Bins() toplevel.Bins { return toplevel.Bins{Prefix: c.BinPrefix, Count: c.BinCount} }

// Revoked lists every secret and key that must never be current again.
func (c *Channel) Revoked() []string {
	return slices.Sorted(slices.Values(slices.Concat(c.RevokedSecrets, c.RevokedKeys)))
}

// ShortKeyID is a key's ID as RevokedKeys has it, which is as long as a secret's.
func ShortKeyID(id string) string { return fmt.Sprintf("%.16s", id) }

// NeedsNewRoot reports whether a rotation has yet to reach a sub-repo that the registry signs.
func (c *Channel) NeedsNewRoot(r *Repo) bool {
	return r.Path != layout.Top && !r.Owned && (r.Secrets != c.Secrets || c.Rotation != nil && slices.Contains(c.Rotation.Released, r.Path))
}

// OwnerMustSign reports whether an owned package still lists a former freshness key.
func (c *Channel) OwnerMustSign(r *Repo) bool {
	return r.Owned && r.Secrets.Freshness != c.Secrets.Freshness
}

// AnchorListsRevoked reports whether an owned package's anchor lists a revoked freshness key.
func (c *Channel) AnchorListsRevoked(r *Repo) bool {
	return r.Owned && slices.Contains(c.RevokedSecrets, r.FreshnessInAnchor())
}

// Ceremony is what a change of keys does beyond the roles that are signed for it.
type Ceremony struct {
	ID      string    `json:"id"`
	Started time.Time `json:"started"`
	// Request identifies what was asked for, so that asking again resumes.
	Request string `json:"request"`
	// Roles are those that lose a key or a secret.
	Roles []string `json:"roles,omitzero"`
	// Secrets are the new ones; the others are empty.
	Secrets Secrets `json:"secrets,omitzero"`
	// Released are the owned packages that return to the registry.
	Released []layout.Repo `json:"released,omitzero"`
}

// Rotation is the work that remains once a ceremony is published. One that is
// interrupted merges with the next.
type Rotation struct {
	// Ceremony and Request are the latest one's.
	Ceremony string   `json:"ceremony"`
	Request  string   `json:"request"`
	Roles    []string `json:"roles,omitzero"`
	Revoked  []string `json:"revoked,omitzero"`
	// Outgoing is the freshness secret that it replaces, unless it revokes something.
	Outgoing string `json:"outgoing,omitzero"`
	// Released are the packages whose roots still accept their former owners.
	Released []layout.Repo `json:"released,omitzero"`
	// SetBack names the packages whose later work a revocation has deleted.
	SetBack []string `json:"set_back,omitzero"`
}

// Subdir is the channel-wide state of one subdir.
type Subdir struct {
	// Extra is the JSON object of the input's other info members.
	Extra []byte `json:"extra,omitzero"`
	Patch Blob   `json:"patch,omitzero"`
	// Notices is the channel's notices.json, and only noarch has it.
	Notices []byte `json:"notices,omitzero"`
	// Stale means that Extra, Patch or Notices changed since the index was written.
	Stale bool `json:"stale,omitzero"`

	// The rest describes the published index.
	BaseURL   string    `json:"base_url,omitzero"`
	CreatedAt time.Time `json:"created_at,omitzero"`
	Index     Blob      `json:"index,omitzero"`
	Daily     Blob      `json:"daily,omitzero"`
	Weekly    Blob      `json:"weekly,omitzero"`
	// ChangesSince is how far back the record of changed names is complete.
	ChangesSince time.Time `json:"changes_since,omitzero"`
}

// Stamp is the version and expiry of a role.
type Stamp struct {
	Version int64 `msgpack:"v"`
	// Expires is in Unix seconds.
	Expires int64 `msgpack:"e"`
}

// Time returns the expiry.
func (s Stamp) Time() time.Time { return time.Unix(s.Expires, 0).UTC() }

// Root is one version of a repo's root.
type Root struct {
	Stamp `msgpack:",inline"`
	// Data is nil for the roots that the repo's bundle holds.
	Data []byte `msgpack:"d,omitempty"`
	// Anchor marks a root that the top-level repo signs, or once did.
	Anchor bool `msgpack:"a,omitempty"`
	// Unchained marks an anchor that the root before it could not sign.
	Unchained bool `msgpack:"u,omitempty"`
}

// Repo is the signed state of the top-level repo, the catalog or a package.
type Repo struct {
	Path layout.Repo `msgpack:"-"`
	// Due is when the first of its online roles should be renewed.
	Due time.Time `msgpack:"-"`

	Roots     []Root `msgpack:"roots"`
	Targets   Stamp  `msgpack:"targets"`
	Snapshot  Stamp  `msgpack:"snapshot"`
	Timestamp Stamp  `msgpack:"timestamp"`
	// Bundle is the published one. It doubles as the ledger's copy of the roles.
	Bundle  []byte  `msgpack:"bundle"`
	Secrets Secrets `msgpack:"secrets"`
	Owned   bool    `msgpack:"owned,omitempty"`
	// AnchorFreshness is the secret whose key an owned package's anchor lists, if its newest root lists another.
	AnchorFreshness string `msgpack:"anchor_freshness,omitempty"`
	// Floors has, by role, the highest version that someone else has published. The next is above it.
	Floors map[string]int64 `msgpack:"floors,omitempty"`
	// Shards is sorted by subdir.
	Shards []Shard `msgpack:"shards,omitempty"`
}

// Root returns the newest root.
func (r *Repo) Root() Root { return r.Roots[len(r.Roots)-1] }

// FreshnessInAnchor returns the secret whose freshness key the anchor lists.
func (r *Repo) FreshnessInAnchor() string { return cmp.Or(r.AnchorFreshness, r.Secrets.Freshness) }

// Shard returns the package's entry for a subdir, or the zero value.
func (r *Repo) Shard(subdir string) Shard {
	for _, s := range r.Shards {
		if s.Subdir == subdir {
			return s
		}
	}
	return Shard{}
}

// Shard is what a package publishes in one subdir.
type Shard struct {
	Subdir string `msgpack:"s"`
	File   Blob   `msgpack:"f"`
	// Source is zero where no patch or deprecation applies.
	Source Blob `msgpack:"o,omitempty"`
	// SourceDigest is the SHA-256 of the uncompressed source records.
	SourceDigest [32]byte `msgpack:"g"`
	// Digest is that of the uncompressed shard, if Source is set.
	Digest  []byte   `msgpack:"p,omitempty"`
	Records int      `msgpack:"n"`
	Depends []string `msgpack:"d"`
}

// ShardDigest is the SHA-256 of the uncompressed shard.
func (s Shard) ShardDigest() [32]byte {
	if len(s.Digest) == sha256.Size {
		return [32]byte(s.Digest)
	}
	return s.SourceDigest
}

// Bin is the current version of one bin.
type Bin struct {
	Name string
	Stamp
	Due  time.Time
	Data []byte
}

// TaskKind is a kind of work that a commit leaves for a later one.
type TaskKind string

// The kinds of task.
const (
	// SignAnchors items have Name (a layout.Repo), File, and Newest if the anchor is not the last root.
	SignAnchors TaskKind = "anchors"
	// UpdateIndexes items have Name, Subdir and File, which is zero for a shard that is gone.
	UpdateIndexes TaskKind = "indexes"
	// WriteHints items have Name.
	WriteHints TaskKind = "hints"
	// ApplyPatches items have Name and Subdir.
	ApplyPatches TaskKind = "patches"
)

// Task is the work of one kind that one commit left.
type Task struct {
	ID    int64
	Items []Item
}

// Item is one piece of a task.
type Item struct {
	Name   string `msgpack:"n"`
	Subdir string `msgpack:"s,omitempty"`
	File   Blob   `msgpack:"f,omitempty"`
	Newest string `msgpack:"r,omitempty"`
}

// Write is a file that the store is owed.
type Write struct {
	// Phase orders the writes: lower ones are durable first.
	Phase int    `msgpack:"s"`
	Path  string `msgpack:"p"`
	Data  []byte `msgpack:"d"`
	// Spooled names the spool entry that holds the bytes instead of Data.
	Spooled string `msgpack:"o,omitempty"`
	// SHA256 is a spooled file's, by which it is found in the store if the spool has lost it.
	SHA256  []byte `msgpack:"h,omitempty"`
	Replace bool   `msgpack:"r,omitempty"`
}

// Pending is all that one commit owes the store.
type Pending struct {
	Writes []Write `msgpack:"writes"`
	// Deletes follow the writes, one group after another.
	Deletes [][]string `msgpack:"deletes"`
}

// Empty reports whether nothing is owed.
func (p *Pending) Empty() bool { return len(p.Writes) == 0 && len(p.Deletes) == 0 }

// FileKey is an archive's place in the channel.
type FileKey struct{ Subdir, FileName string }

// Retired is a file that has been superseded.
type Retired struct {
	Path string
	// Repo is the one that named the file.
	Repo layout.Repo
	At   time.Time
}
