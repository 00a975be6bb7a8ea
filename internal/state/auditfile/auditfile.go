// Package auditfile reads and writes the file of "audit --save": what an audit saw
// of every repo. Begin at Read or New.
//
// The file is JSON Lines, a header and then one repo a line, so that neither
// side holds more than one repo in memory.
package auditfile

import (
	"encoding/json/v2"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/spill"
)

// memory is how much of an audit stays in memory before the rest spills to the temporary folder.
const memory = 8 << 20

// Bins stands for all the bins in Repo.Keys.
const Bins = "bins"

// Repo is what was seen of one repo. Hashes are SHA-256 in hex.
type Repo struct {
	Path layout.Repo `json:"repo"`
	// Anchor is the hash of a sub-repo's anchor.
	Anchor string `json:"anchor,omitempty"`
	Owned  bool   `json:"owned,omitzero"`
	// Empty is set for a package that has no targets.
	Empty bool `json:"empty,omitzero"`
	// Learnt is when an audit first saw this version of its timestamp.
	Learnt time.Time `json:"learnt,omitzero"`
	// Roles has the highest version of root, timestamp, snapshot and targets, and of each bin.
	Roles map[string]Role `json:"roles"`
	// Keys has those of the four roles, and of Bins.
	Keys map[string]Keys `json:"keys"`
	// Roots has the hash of each root in the chain, by version.
	Roots map[int64]string `json:"roots"`
	// Archives has the hash of each SUBDIR/FILE that was ever seen.
	Archives map[string]string `json:"archives,omitempty"`
}

// Role is one version of a role.
type Role struct {
	Version int64  `json:"version"`
	SHA256  string `json:"sha256"`
}

// Keys are those that can sign a role.
type Keys struct {
	IDs       []string `json:"ids"`
	Threshold int      `json:"threshold"`
}

// Audit is a set of repos. It is safe for concurrent use, and must be closed.
type Audit struct {
	ChannelID string
	Time      time.Time

	mu    sync.Mutex
	lines *spill.Streams
	spans map[layout.Repo]span
}

type span struct{ offset, length int64 }

// New returns an audit that has no repos yet.
func New(channelID string, at time.Time) *Audit {
	return &Audit{ChannelID: channelID, Time: at.UTC().Truncate(time.Second), lines: spill.New("", memory), spans: map[layout.Repo]span{}}
}

// Put adds a repo, or replaces it.
func (a *Audit) Put(repo *Repo) error {
	line, err := json.Marshal(repo, json.Deterministic(true))
	if err != nil {
		return err
	}
	return a.putLine(repo.Path, line)
}

func (a *Audit) putLine(path layout.Repo, line []byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.spans[path] = span{a.lines.Size(0), int64(len(line))}
	return a.lines.Append(0, line)
}

// Get returns nil if the audit does not have the repo.
func (a *Audit) Get(path layout.Repo) (*Repo, error) {
	line, err := a.line(path)
	if line == nil || err != nil {
		return nil, err
	}
	repo := new(Repo)
	return repo, json.Unmarshal(line, repo)
}

func (a *Audit) line(path layout.Repo) ([]byte, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	s, ok := a.spans[path]
	if !ok {
		return nil, nil
	}
	line := make([]byte, s.length, s.length+1)
	return line, a.lines.ReadAt(0, line, s.offset)
}

// Paths lists the repos in order.
func (a *Audit) Paths() []layout.Repo {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Sorted(maps.Keys(a.spans))
}

// Close frees the temporary file. A nil audit has none.
func (a *Audit) Close() error {
	if a == nil {
		return nil
	}
	return a.lines.Close()
}
