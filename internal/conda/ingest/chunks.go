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

func (s *recordStore) packages(bucket int) ([]Package, error) {
	records, err := s.records(bucket)
	if err != nil {
		return nil, err
	}
	var packages []Package
	for name, h := range s.names[bucket] {
		shards := map[string]shard.Shard{}
		for subdir, list := range records[name] {
			shards[subdir] = shard.Shard{Records: *list}
		}
		for subdir, files := range h.removed {
			shards[subdir] = shard.Shard{Records: shards[subdir].Records, Removed: slices.Compact(slices.Sorted(slices.Values(files)))}
		}
		if len(shards) > 0 {
			packages = append(packages, Package{name, shards, slices.Clone(h.archives)})
		}
	}
	return packages, nil
}

// records returns a bucket's records by name and subdir.
func (s *recordStore) records(bucket int) (map[string]map[string]*[]shard.Record, error) {
	data := make([]byte, s.streams.Size(bucket))
	if err := s.streams.ReadAt(bucket, data, 0); err != nil {
		return nil, err
	}
	records := map[string]map[string]*[]shard.Record{}
	for offset := 0; offset < len(data); offset += entrySize(data[offset:]) {
		if s.dropped[locate(bucket, int64(offset))] {
			continue
		}
		subdir, r := s.entry(data[offset:])
		bySubdir := records[string(r.Name())]
		if bySubdir == nil {
			bySubdir = map[string]*[]shard.Record{}
			records[string(r.Name())] = bySubdir
		}
		list := bySubdir[subdir]
		if list == nil {
			list = new([]shard.Record)
			bySubdir[subdir] = list
		}
		*list = append(*list, shard.Record(r))
	}
	return records, nil
}
