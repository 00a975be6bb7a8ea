package shard

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
)

// MaxSize is the largest uncompressed shard that [Decode] reads.
const MaxSize = record.MaxShardSize

// Shard holds the records of one package name in one subdir.
type Shard struct {
	Records []Record // no two with the same file name
	Removed []string // the file names of withdrawn records
}

// Decode reads a zstd-compressed shard. Records and Removed come sorted by file
// name. It does not check that the records share one name.
func Decode(compressed []byte) (Shard, error) {
	data, err := zst.Decompress(compressed, MaxSize)
	if err != nil {
		return Shard{}, fmt.Errorf("invalid shard: %w", err)
	}
	s, err := unmarshal(data)
	if err != nil {
		return Shard{}, fmt.Errorf("invalid shard: %w", err)
	}
	return s, nil
}

func unmarshal(data []byte) (s Shard, err error) {
	err = record.ReadShard(data, record.ShardVisitor{
		Record: func(r record.Record) error {
			s.Records = append(s.Records, Record(r))
			return nil
		},
		Invalid: func(file string, cause error) error { return fmt.Errorf("record %.230q: %w", file, cause) },
		Removed: func(file string) error {
			if s.Removed = append(s.Removed, file); len(s.Removed) > maxRemoved {
				return fmt.Errorf("it has more than %d entries", maxRemoved)
			}
			return layout.CheckFileName(file)
		},
	})
	if err != nil {
		return Shard{}, err
	}
	slices.SortFunc(s.Records, func(a, b Record) int { return strings.Compare(a.FileName(), b.FileName()) })
	for i := 1; i < len(s.Records); i++ {
		if file := s.Records[i].FileName(); file == s.Records[i-1].FileName() {
			return Shard{}, fmt.Errorf("it lists %q twice", file)
		}
	}
	s.Removed = sortedSet(s.Removed)
	return s, nil
}

// maxRemoved keeps very short names from costing many times their size.
const maxRemoved = 1 << 21

func sortedSet(names []string) []string {
	names = slices.Clone(names)
	slices.Sort(names)
	return slices.Compact(names)
}

// Marshal returns the canonical, uncompressed shard, whatever the order of
// Records and Removed.
func (s Shard) Marshal() []byte {
	size := 64
	for _, r := range s.Records {
		size += len(r.FileName()) + 2 + len(record.Record(r).Fields())
	}
	all := s.sections()
	v3 := all[firstV3:]
	out := msgpack.AppendMap(make([]byte, 0, size), 3+min(len(v3), 1))
	out = all[0].appendTo(msgpack.AppendString(out, record.SectionTarBz2))
	out = all[1].appendTo(msgpack.AppendString(out, record.SectionConda))
	out = msgpack.AppendStrings(msgpack.AppendString(out, "removed"), sortedSet(s.Removed))
	if len(v3) > 0 {
		out = msgpack.AppendMap(msgpack.AppendString(out, record.SectionV3), len(v3))
	}
	for _, section := range v3 {
		out = section.appendTo(msgpack.AppendString(out, section.extension))
	}
	return out
}

// section is one map from keys to records.
type section struct {
	extension string // under v3
	entries   []sectionEntry
}

type sectionEntry struct {
	key    string
	fields msgpack.Value
}

// firstV3 is how many sections come before those of v3.
const firstV3 = 2

// sections returns packages, packages.conda and each extension of v3, all sorted.
func (s Shard) sections() []section {
	all := make([]section, firstV3)
	var v3 map[string]int
	for _, public := range s.Records {
		r := record.Record(public)
		place, i := r.Place(), 0
		switch r.Section() {
		case record.SectionConda:
			i = 1
		case record.SectionV3:
			if v3 == nil {
				v3 = map[string]int{}
			}
			if i = v3[place.Extension]; i == 0 {
				i, v3[place.Extension] = len(all), len(all)
				all = append(all, section{extension: place.Extension})
			}
		}
		all[i].entries = append(all[i].entries, sectionEntry{place.Key, r.Fields()})
	}
	slices.SortFunc(all[firstV3:], func(a, b section) int { return cmp.Compare(a.extension, b.extension) })
	for i := range all {
		all[i].sort()
	}
	return all
}

// sort keeps one record of a key, the same one in any order, so the map is always valid.
func (s *section) sort() {
	slices.SortFunc(s.entries, func(a, b sectionEntry) int {
		if order := strings.Compare(a.key, b.key); order != 0 {
			return order
		}
		return bytes.Compare(a.fields, b.fields)
	})
	s.entries = slices.CompactFunc(s.entries, func(a, b sectionEntry) bool { return a.key == b.key })
}

func (s section) appendTo(out []byte) []byte {
	out = msgpack.AppendMap(out, len(s.entries))
	for _, e := range s.entries {
		out = append(msgpack.AppendString(out, e.key), e.fields...)
	}
	return out
}
