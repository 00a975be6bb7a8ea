package shard

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/spill"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// repodataMemory is how much WriteRepodata holds back before it uses a file.
const repodataMemory = 16 << 20

// WriteRepodata writes the shards' records as one repodata.json. It ranges over
// shards once, and the same shards in the same order give the same bytes.
// ShardsBaseURL and CreatedAt are left out. Large sections that must wait their
// turn go to the system's temporary folder.
func WriteRepodata(w io.Writer, info Info, shards iter.Seq2[Shard, error]) error {
	own, version := map[string]string{"subdir": info.Subdir}, 1
	if info.BaseURL != "" {
		own["base_url"], version = info.BaseURL, 2 // CEP 15
	}
	encoded, err := info.encode(own)
	if err != nil {
		return err
	}
	r := repodataWriter{out: bufio.NewWriterSize(w, 64<<10), later: spill.New("", repodataMemory), v3: map[string]int{}}
	defer r.later.Close()
	// packages.conda is usually the largest section, so it is the one that never waits.
	r.printf(`{"info":%s,"packages.conda":{`, msgpack.AppendJSON(nil, encoded))
	for s, err := range shards {
		if err != nil {
			return err
		}
		if err := r.add(s); err != nil {
			return err
		}
	}
	return r.finish(version)
}

// The streams of sections that wait their turn. Those of v3 follow.
const (
	tarBz2Stream = iota
	removedStream
	firstV3Stream
)

type repodataWriter struct {
	out      *bufio.Writer
	later    *spill.Streams
	v3       map[string]int // streams by extension
	hasConda bool
	buffer   []byte
}

// printf leaves its error to the final Flush.
func (r *repodataWriter) printf(format string, args ...any) {
	_, _ = fmt.Fprintf(r.out, format, args...)
}

func (r *repodataWriter) add(s Shard) error {
	all := s.sections()
	if text := r.members(all[1]); len(text) > 0 {
		if !r.hasConda {
			text, r.hasConda = text[1:], true
		}
		if _, err := r.out.Write(text); err != nil {
			return err
		}
	}
	if err := r.postpone(tarBz2Stream, r.members(all[0])); err != nil {
		return err
	}
	for _, section := range all[firstV3:] {
		if _, known := r.v3[section.extension]; !known {
			r.v3[section.extension] = firstV3Stream + len(r.v3)
		}
		if err := r.postpone(r.v3[section.extension], r.members(section)); err != nil {
			return err
		}
	}
	var removed []byte
	for _, file := range sortedSet(s.Removed) {
		removed = msgpack.AppendQuoted(append(removed, ','), []byte(file))
	}
	return r.postpone(removedStream, removed)
}

// members returns a section's records, each after a comma.
func (r *repodataWriter) members(s section) []byte {
	text := r.buffer[:0]
	for _, e := range s.entries {
		text = append(msgpack.AppendQuoted(append(text, ','), []byte(e.key)), ':')
		text = msgpack.AppendJSON(text, e.fields)
	}
	r.buffer = text
	return text
}

func (r *repodataWriter) postpone(stream int, text []byte) error {
	if len(text) > 0 && r.later.Size(stream) == 0 {
		text = text[1:] // the first entry needs no comma
	}
	return r.later.Append(stream, text)
}

func (r *repodataWriter) finish(version int) error {
	r.printf(`},%q:{`, record.SectionTarBz2)
	if _, err := io.Copy(r.out, r.later.Reader(tarBz2Stream)); err != nil {
		return err
	}
	r.printf(`},"removed":[`)
	if _, err := io.Copy(r.out, r.later.Reader(removedStream)); err != nil {
		return err
	}
	r.printf(`],"repodata_version":%d`, version)
	before, end := `,"v3":{`, "}\n"
	for _, extension := range slices.Sorted(maps.Keys(r.v3)) {
		r.printf("%s%s:{", before, msgpack.AppendQuoted(nil, []byte(extension)))
		if _, err := io.Copy(r.out, r.later.Reader(r.v3[extension])); err != nil {
			return err
		}
		before, end = "},", "}}}\n"
	}
	r.printf("%s", end)
	return r.out.Flush()
}
