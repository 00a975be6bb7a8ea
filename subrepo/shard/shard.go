package shard

import (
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
	v3 := all[record.FirstV3:]
	out := msgpack.AppendMap(make([]byte, 0, size), 3+min(len(v3), 1))
	out = appendSection(msgpack.AppendString(out, record.SectionTarBz2), all[0])
	out = appendSection(msgpack.AppendString(out, record.SectionConda), all[1])
	out = msgpack.AppendStrings(msgpack.AppendString(out, "removed"), sortedSet(s.Removed))
	if len(v3) > 0 {
		out = msgpack.AppendMap(msgpack.AppendString(out, record.SectionV3), len(v3))
	}
	for _, section := range v3 {
		out = appendSection(msgpack.AppendString(out, section.Extension), section)
	}
	return out
}

func (s Shard) sections() []record.Section {
	return record.Sections(len(s.Records), func(i int) record.Record { return record.Record(s.Records[i]) })
}

func appendSection(out []byte, s record.Section) []byte {
	out = msgpack.AppendMap(out, len(s.Entries))
	for _, e := range s.Entries {
		out = append(msgpack.AppendString(out, e.Key), e.Fields...)
	}
	return out
}
