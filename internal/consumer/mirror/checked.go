package mirror

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
)

const (
	checkedNote = "mirror-checked"
	// settled is how old a file must be for its next change to get another time.
	settled = 2 * time.Second
)

type stamp [16]byte

// checkedFiles remembers which files were found right, by path, size and time, so that
// a run need not read the whole copy. It is in the cache, where whoever can write
// to the copy cannot add to it.
type checkedFiles struct {
	channel *channel.Channel
	listed  time.Time
	before  map[stamp]bool

	mu  sync.Mutex
	now []byte
}

func newCheckedFiles(channel *channel.Channel, forget bool) *checkedFiles {
	c := &checkedFiles{channel: channel, listed: time.Now(), before: map[stamp]bool{}}
	if kept := channel.Note(checkedNote); !forget && len(kept)%len(stamp{}) == 0 {
		for one := range slices.Chunk(kept, len(stamp{})) {
			c.before[stamp(one)] = true
		}
	}
	return c
}

// stampOf binds a file to the hash of its bytes, or of what it was built from.
func stampOf(file store.Entry, basis [32]byte) stamp {
	sum := sha256.Sum256(fmt.Appendf(basis[:], "%d %d %s", file.Size, file.Modified.UnixNano(), file.Path))
	return stamp(sum[:])
}

func (c *checkedFiles) vouches(file store.Entry, basis [32]byte) bool {
	known := c.before[stampOf(file, basis)]
	if known {
		c.add(file, basis)
	}
	return known
}

func (c *checkedFiles) add(file store.Entry, basis [32]byte) {
	if c.listed.Sub(file.Modified) < settled {
		return
	}
	one := stampOf(file, basis)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = append(c.now, one[:]...)
}

// save leaves the earlier stamps in place if this run checked little, as one that failed does.
func (c *checkedFiles) save() {
	if len(c.now)/len(stamp{}) >= len(c.before)/2 {
		c.channel.KeepNote(checkedNote, c.now)
	}
}
