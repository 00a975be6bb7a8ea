package ingest

import (
	"iter"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/subrepo/shard"
)

// A chunk ends with the bucket that takes it to one of these.
const (
	chunkNames = 2000
	chunkBytes = 32 << 20
)

// Chunks yields every name exactly once, sorted within each chunk. It may be
// ranged over again. A record that is kept keeps part of its chunk in memory.
func (b *Batch) Chunks() iter.Seq2[[]Package, error] {
	return func(yield func([]Package, error) bool) {
		var chunk []Package
		var size int64
		for bucket := range buckets {
			packages, err := b.store.packages(bucket)
			if err != nil {
				yield(nil, err)
				return
			}
			chunk, size = append(chunk, packages...), size+b.store.streams.Size(bucket)
			if len(chunk) == 0 || len(chunk) < chunkNames && size < chunkBytes && bucket < buckets-1 {
				continue
			}
			slices.SortFunc(chunk, func(a, b Package) int { return strings.Compare(a.Name, b.Name) })
			if !yield(chunk, nil) {
				return
			}
			chunk, size = nil, 0
		}
	}
}

// Names yields every name, in no set order.
func (b *Batch) Names(yield func(string) bool) {
	for _, names := range b.store.names {
		for name := range names {
			if !yield(name) {
				return
			}
		}
	}
}

// packages returns all of one bucket, in no set order.
func (s *recordStore) packages(bucket int) ([]Package, error) {
	data := make([]byte, s.streams.Size(bucket))
	if err := s.streams.ReadAt(bucket, data, 0); err != nil {
		return nil, err
	}
	byName := map[string]map[string]shard.Shard{}
	for name, known := range s.names[bucket] {
		byName[name] = map[string]shard.Shard{}
		for subdir, files := range known.removed {
			byName[name][subdir] = shard.Shard{Removed: slices.Compact(slices.Sorted(slices.Values(files)))}
		}
	}
	for offset := 0; offset < len(data); offset += entrySize(data[offset:]) {
		if !s.dropped[locate(bucket, int64(offset))] {
			subdir, r := s.entry(data[offset:])
			shards := byName[string(r.Name())]
			grown := shards[subdir]
			grown.Records = append(grown.Records, shard.Record(r))
			shards[subdir] = grown
		}
	}
	var packages []Package
	for name, shards := range byName {
		if len(shards) > 0 {
			packages = append(packages, Package{name, shards, slices.Clone(s.names[bucket][name].archives)})
		}
	}
	return packages, nil
}
