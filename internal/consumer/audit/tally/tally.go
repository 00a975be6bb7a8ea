// Package tally compares a repodata.json or run_exports.json with the shards that it should have been
// written from, and keeps neither in memory.
//
// Begin at Tallies: Add each shard, ReadListing the file, and Compare.
package tally

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// tally stands for a set of a listing's entries, in any order. It is the sum of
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

// Ref names a shard.
type Ref struct {
	Subdir string
	SHA256 [32]byte
}

// shardTally is what a shard puts into a listing.
type shardTally struct {
	records  tally
	nameless [len(listing.Kinds)]tally
}

// Tallies has those of the shards that were added. It is safe for concurrent use.
type Tallies struct {
	secret  [16]byte
	mu      sync.Mutex
	byShard map[Ref]shardTally
}

// New returns Tallies with a new secret. Only its own listings can be compared with them.
func New() *Tallies {
	t := &Tallies{byShard: map[Ref]shardTally{}}
	rand.Read(t.secret[:])
	return t
}

// Add tallies a verified shard.
func (t *Tallies) Add(ref Ref, s shard.Shard) {
	var sum shardTally
	h := hasher{secret: t.secret, buffer: make([]byte, 0, 1024)}
	for _, public := range s.Records {
		r := record.Record(public)
		place := r.Place()
		sum.records = sum.records.plus(h.end(msgpack.AppendJSON(h.begin(r.Section(), place.Extension, place.Key), r.Fields())))
		if text, listed := listing.RunExports.AppendValue(h.begin(r.Section(), place.Extension, place.Key), r.Fields()); listed {
			sum.nameless[listing.RunExports] = sum.nameless[listing.RunExports].plus(h.end(text))
		}
	}
	for _, file := range s.Removed {
		sum.nameless[listing.Repodata] = sum.nameless[listing.Repodata].plus(h.end(h.begin(sectionRemoved, "", file)))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byShard[ref] = sum
}

// Has reports whether a shard was added.
func (t *Tallies) Has(ref Ref) bool {
	_, ok := t.known(ref)
	return ok
}

func (t *Tallies) known(ref Ref) (shardTally, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	sum, ok := t.byShard[ref]
	return sum, ok
}

// Difference is how a listing differs from an index's shards.
type Difference struct {
	// Names are the packages whose records differ.
	Names []string
	// Incomplete is set if a shard was left out, because it was never added.
	Incomplete bool
	// elsewhere is set if info or the nameless entries differ.
	elsewhere bool
}

// None reports whether the two agree in all that was compared.
func (d Difference) None() bool { return len(d.Names) == 0 && !d.elsewhere }

// Compare holds a subdir's listing to an index. Given sorted names in only, it leaves out
// the other packages, and the nameless entries. load may Add each shard before it is needed.
func (t *Tallies) Compare(subdir string, served *Listing, index shard.Index, only []string, load func(Ref)) (d Difference) {
	wanted := func(name string) bool {
		_, named := slices.BinarySearch(only, name)
		return named || len(only) == 0
	}
	var nameless tally
	for _, entry := range index.Shards {
		if !wanted(entry.Name) {
			continue
		}
		ref := Ref{subdir, entry.SHA256}
		load(ref)
		var got tally
		if sum := served.names[entry.Name]; sum != nil {
			got = *sum
		}
		want, ok := t.known(ref)
		nameless, d.Incomplete = nameless.plus(want.nameless[served.kind]), d.Incomplete || !ok
		if ok && served.kind == listing.Repodata && got != want.records {
			d.Names = append(d.Names, entry.Name)
		}
	}
	for name := range served.names {
		if repodata.Entry(index, name).SHA256 == [32]byte{} && wanted(name) {
			d.Names = append(d.Names, name)
		}
	}
	d.elsewhere = served.frame != t.frameOf(served.kind, index.Info) || len(only) == 0 && !d.Incomplete && nameless != served.nameless
	return d
}

// frameOf returns the tally of all that a publisher writes around the entries.
func (t *Tallies) frameOf(kind listing.Kind, info shard.Info) tally {
	var text bytes.Buffer
	if kind.Write(&text, listing.Info(info), func(func(listing.Shard, error) bool) {}) == nil {
		if empty, err := t.ReadListing(kind, &text); err == nil {
			return empty.frame
		}
	}
	return tally{}
}
