package proxy

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// keepSuperseded outlasts the 24 hours for which mamba reuses an index.
const keepSuperseded = 48 * time.Hour

// history is what the proxy knows from earlier states.
type history struct {
	mu         sync.Mutex
	contents   map[string]*contents
	superseded map[shardID]supersededShard
	// strays holds, for each shard that was read, its files that are not named after its package.
	strays map[shard.Entry][]string
	// ownedStrays holds those of each owned package when it last verified, by subdir and name.
	ownedStrays map[[2]string][]string
}

type shardID struct {
	subdir string
	sum    [32]byte
}

type supersededShard struct {
	name        string
	at          time.Time
	signedUnder [32]byte
}

func newHistory() *history {
	return &history{contents: map[string]*contents{}, superseded: map[shardID]supersededShard{}, strays: map[shard.Entry][]string{}, ownedStrays: map[[2]string][]string{}}
}

func (h *history) latest(subdir string) *contents {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.contents[subdir]
}

func (h *history) advance(subdir string, next *contents, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if before := h.contents[subdir]; before != nil {
		for sum, name := range before.names {
			if next.names[sum] == "" {
				h.superseded[shardID{subdir, sum}] = supersededShard{name, now, before.signedUnder}
			}
		}
	}
	h.contents[subdir] = next
	maps.DeleteFunc(h.superseded, func(id shardID, old supersededShard) bool {
		over := now.Sub(old.at) > keepSuperseded
		if over {
			delete(h.strays, shard.Entry{Name: old.name, SHA256: id.sum})
		}
		return over
	})
}

// formerName returns the package to which a recent index gave a shard, or "". An index
// from before a change of keys does not count, since a thief may have signed it.
func (h *history) formerName(id shardID, keys [32]byte, now time.Time) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if old := h.superseded[id]; old.signedUnder == keys && now.Sub(old.at) <= keepSuperseded {
		return old.name
	}
	return ""
}

func (h *history) noteStrays(entry shard.Entry, records shard.Shard) {
	strays := slices.DeleteFunc(filesOf(records), func(file string) bool { return layout.Namesake(file) == entry.Name })
	h.mu.Lock()
	defer h.mu.Unlock()
	h.strays[entry] = append([]string(nil), strays...) // not to keep room for all its files
}

func (h *history) straysOf(entry shard.Entry) (files []string, known bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	files, known = h.strays[entry]
	return files, known
}

// lastStrays keeps an owned package's files from others while it fails, which a mirror can bring about.
func (h *history) lastStrays(subdir, name string, current []string, verified bool) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if verified {
		h.ownedStrays[[2]string{subdir, name}] = current
	}
	return h.ownedStrays[[2]string{subdir, name}]
}
