package audit

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// tally stands for a set of entries of repodata.json, in any order, so that
// millions can be compared with the shards and none be kept. It is the sum of
// their hashes. Those are keyed with a secret of this run, so a channel cannot
// choose entries that cancel out.
type tally [2]uint64

func (t tally) plus(other tally) tally { return tally{t[0] + other[0], t[1] + other[1]} }

// hasher makes the tallies of single entries.
type hasher struct {
	secret [16]byte
	buffer []byte
}

func (h *hasher) begin(section, extension, key string) []byte {
	text := h.buffer[:0]
	text = append(text, h.secret[:]...)
	for _, part := range [...]string{section, extension, key} {
		text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
	}
	return text
}

func (h *hasher) end(text []byte) tally {
	h.buffer = text
	sum := sha256.Sum256(text)
	return tally{binary.LittleEndian.Uint64(sum[:]), binary.LittleEndian.Uint64(sum[8:])}
}

const sectionRemoved = "removed"

// shardTally is what a shard puts into repodata.json.
type shardTally struct{ records, removed tally }

// tallies holds those of the shards that have been read.
type tallies struct {
	secret  [16]byte
	subdirs sync.Map // of those that have a repodata.json
	mu      sync.Mutex
	byShard map[shardRef]shardTally
}

func newTallies() *tallies {
	t := &tallies{byShard: map[shardRef]shardTally{}}
	rand.Read(t.secret[:])
	return t
}

// needed reports whether a subdir has a repodata.json to compare with.
func (t *tallies) needed(subdir string) bool {
	_, ok := t.subdirs.Load(subdir)
	return ok
}

func (t *tallies) add(ref shardRef, s shard.Shard) (sum shardTally) {
	if !t.needed(ref.subdir) {
		return sum
	}
	h := hasher{secret: t.secret, buffer: make([]byte, 0, 1024)}
	for _, public := range s.Records {
		r := record.Record(public)
		place := r.Place()
		sum.records = sum.records.plus(h.end(msgpack.AppendJSON(h.begin(r.Section(), place.Extension, place.Key), r.Fields())))
	}
	for _, file := range s.Removed {
		sum.removed = sum.removed.plus(h.end(h.begin(sectionRemoved, "", file)))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byShard[ref] = sum
	return sum
}

func (t *tallies) known(ref shardRef) (shardTally, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	sum, ok := t.byShard[ref]
	return sum, ok
}

// tallyOf reads a shard that an index names, unless that has been done.
func (a *auditor) tallyOf(ctx context.Context, ref shardRef) (sum shardTally, err error) {
	if sum, ok := a.tallies.known(ref); ok {
		return sum, nil
	}
	file, err := a.readHashed(ctx, transport.Request{Path: layout.Shard(ref.subdir, ref.sum), Limit: maxShardFile}, ref.sum)
	if err != nil {
		return sum, err
	}
	a.decoding(func() {
		var s shard.Shard
		if s, err = shard.Decode(file); err == nil {
			sum = a.tallies.add(ref, s)
		}
	})
	return sum, err
}
