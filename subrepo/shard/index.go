package shard

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
)

// maxIndexNames keeps very short entries from costing many times their size.
const maxIndexNames = 1 << 22

// Index is repodata_shards.msgpack.zst, or a daily or weekly update to it.
type Index struct {
	Info   Info
	Shards []Entry // sorted by name, each name once
}

// Entry gives a package's shard.
type Entry struct {
	Name   string
	SHA256 [32]byte // of the compressed shard
	Gone   bool     // in an update: the name has no shard any more
}

// DecodeIndex reads a zstd-compressed index of at most 256 MiB. Every name in
// the result is a legal package name.
func DecodeIndex(compressed []byte) (Index, error) {
	data, err := zst.Decompress(compressed, record.MaxIndexSize)
	if err != nil {
		return Index{}, fmt.Errorf("invalid shard index: %w", err)
	}
	index, err := unmarshalIndex(data)
	if err != nil {
		return Index{}, fmt.Errorf("invalid shard index: %w", err)
	}
	return index, nil
}

func unmarshalIndex(data []byte) (Index, error) {
	const usualEntrySize = 44
	entries := make([]Entry, 0, min(len(data)/usualEntrySize, 1<<16))
	info, err := record.ReadIndex(data, func(key []byte, sum [32]byte, gone bool) error {
		if len(entries) == maxIndexNames {
			return fmt.Errorf("it has more than %d names", maxIndexNames)
		}
		name := string(key)
		entries = append(entries, Entry{name, sum, gone})
		return layout.CheckName(name)
	})
	if err != nil {
		return Index{}, err
	}
	sorted := sortedEntries(entries)
	if len(sorted) < len(entries) {
		return Index{}, errors.New("it lists a name twice")
	}
	return Index{Info(info), sorted}, nil
}

// sortedEntries leaves entries alone, and keeps the first of each name.
func sortedEntries(entries []Entry) []Entry {
	for i := 1; i < len(entries); i++ {
		if entries[i-1].Name >= entries[i].Name {
			entries = slices.Clone(entries)
			slices.SortStableFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
			return slices.CompactFunc(entries, func(a, b Entry) bool { return a.Name == b.Name })
		}
	}
	return entries
}

// Marshal returns the canonical, uncompressed index. It leaves out an
// Info.Extra that is not a JSON object.
func (x Index) Marshal() []byte {
	entries := sortedEntries(x.Shards)
	size := 256 + len(x.Info.Extra)
	for i := range entries {
		size += len(entries[i].Name) + 36
	}
	out := msgpack.AppendMap(make([]byte, 0, size), 3)
	info, _ := record.EncodeInfo(map[string]string{"subdir": x.Info.Subdir, "base_url": x.Info.BaseURL,
		"shards_base_url": x.Info.ShardsBaseURL, "created_at": x.Info.CreatedAt}, x.Info.Extra)
	out = append(msgpack.AppendString(out, "info"), info...)
	out = msgpack.AppendMap(msgpack.AppendString(out, "shards"), len(entries))
	for i := range entries {
		if out = msgpack.AppendString(out, entries[i].Name); entries[i].Gone {
			out = msgpack.AppendNil(out)
		} else {
			out = msgpack.AppendDigest(out, entries[i].SHA256[:])
		}
	}
	return msgpack.AppendUint(msgpack.AppendString(out, "version"), 1)
}

// Apply returns the index after a daily or weekly update, with the update's
// Info. It changes neither.
func (x Index) Apply(update Index) Index {
	old, changes := sortedEntries(x.Shards), sortedEntries(update.Shards)
	merged := make([]Entry, 0, len(old)+len(changes))
	for _, change := range changes {
		i, found := slices.BinarySearchFunc(old, change.Name, func(e Entry, name string) int {
			return strings.Compare(e.Name, name)
		})
		merged = append(append(merged, old[:i]...), change)
		if old = old[i:]; found {
			old = old[1:]
		}
	}
	return Index{update.Info, slices.DeleteFunc(append(merged, old...), func(e Entry) bool { return e.Gone })}
}
