package cache

import (
	"encoding/hex"
	"encoding/json/v2"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Trusted is what a client must not forget of one channel. It is safe for concurrent use.
type Trusted struct {
	dir string // empty if nothing is kept on disk

	// disk is held while the trust file is read or written.
	disk     sync.Mutex
	checksum string

	mu      sync.Mutex
	lines   map[layout.Repo][]byte // the trust file's records, undecoded
	records map[layout.Repo]*Record
	unsaved map[layout.Repo]bool
}

// Record is the trusted state of one repo.
type Record struct {
	// Anchor is zero for the top-level repo, and for a repo not yet seen.
	Anchor Pin         `json:"anchor,omitzero"`
	Roles  trust.State `json:"roles"`
}

// Pin is the anchor from which a sub-repo's state descends.
type Pin struct {
	Sum [32]byte `json:"sha256"`
	// Era is the versions of the top-level root and snapshot that first showed it.
	Era [2]int64 `json:"era"`
}

// After reports whether p comes from a later top-level repo than other.
func (p Pin) After(other Pin) bool { return slices.Compare(p.Era[:], other.Era[:]) > 0 }

// Trusted returns the state of the channel with this ID and shipped root. Anyone
// can claim an ID, so two roots never share state.
func (c Cache) Trusted(id string, root [32]byte) (*Trusted, error) {
	if c.dir == "" {
		return newTrusted(""), nil
	}
	ch := newTrusted(filepath.Join(c.channelsDir(), id+"-"+hex.EncodeToString(root[:16])))
	for _, dir := range []string{c.contentDir(), ch.Copies().httpDir()} {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, unusable(err)
		}
	}
	return ch, nil
}

// Relatives returns the states of other roots that claim the same channel ID, if
// nothing has been saved for ch yet.
func (c Cache) Relatives(ch *Trusted) []*Trusted {
	if _, err := os.Stat(ch.savedMarker()); c.dir == "" || err == nil {
		return nil
	}
	all, _ := c.channels()
	return slices.DeleteFunc(all, func(other *Trusted) bool { return other.dir == ch.dir || other.ID() != ch.ID() })
}

// Adopt remembers all that a relative has loaded as this channel's own.
func (c *Trusted) Adopt(relative *Trusted) error {
	for repo, line := range relative.lines {
		record, err := relative.decode(line)
		if err != nil {
			return err
		}
		for role, seen := range record.Roles {
			c.Remember(repo, record.Anchor, role, seen)
		}
	}
	return nil
}

func newTrusted(dir string) *Trusted {
	return &Trusted{dir: dir, records: map[layout.Repo]*Record{}, unsaved: map[layout.Repo]bool{}}
}

// Recall returns a copy of what is trusted of a repo, as of the last Load.
func (c *Trusted) Recall(repo layout.Repo) (Record, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	record, err := c.record(repo)
	if err != nil {
		return Record{}, err
	}
	return Record{record.Anchor, maps.Clone(record.Roles)}, nil
}

// Remember adds a role that was verified under an anchor, unless something later
// is known. It lasts once Save returns.
func (c *Trusted) Remember(repo layout.Repo, anchor Pin, role string, seen trust.Seen) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if record, err := c.record(repo); err == nil && record.advance(anchor, role, seen) {
		c.unsaved[repo] = true
	}
}

// record needs c.mu.
func (c *Trusted) record(repo layout.Repo) (*Record, error) {
	if record, ok := c.records[repo]; ok {
		return record, nil
	}
	record, err := c.decode(c.lines[repo])
	if err == nil {
		c.records[repo] = record
	}
	return record, err
}

func (c *Trusted) decode(line []byte) (*Record, error) {
	record := &Record{Roles: trust.State{}}
	if line != nil && (json.Unmarshal(line, record) != nil || record.Roles == nil) {
		return nil, c.damaged()
	}
	return record, nil
}

// advance is the compare-and-swap by which trust only moves forward, whichever process saves last.
func (r *Record) advance(anchor Pin, role string, seen trust.Seen) bool {
	if r.Anchor.Sum != anchor.Sum {
		if r.Anchor.After(anchor) {
			return false
		}
		*r = Record{anchor, trust.State{}}
	}
	if before, ok := r.Roles[role]; ok && !seen.Supersedes(before) {
		return false
	}
	r.Roles[role] = seen
	return true
}
