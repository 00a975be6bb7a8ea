package repodata

import (
	"context"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"io"
	"slices"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Earlier offers the files of an earlier Build, so that only the parts which
// have changed are made from shards. Its zero value offers nothing.
type Earlier struct {
	// Contents must come from a trusted place.
	Contents []byte
	// Open need not be trusted.
	Open func(ctx context.Context, path string) (io.ReadCloser, error)
	// Confirm, if set, spares reading most shards of a part that has changed. It gets the
	// earlier records by name, and returns those that are the records of their entry.
	Confirm func(ctx context.Context, entries []shard.Entry, earlier map[string]shard.Shard) map[string]shard.Shard
}

// contentsVersion must rise whenever the same shards would give another text.
const contentsVersion = 1

type contents struct {
	Version int                                `json:"version"`
	Files   [len(listing.Kinds)]compressedFile `json:"files"`
	Parts   []*part                            `json:"parts"`
}

type compressedFile struct {
	Size   int64    `json:"size"`
	SHA256 [32]byte `json:"sha256"`
}

func (c contents) marshal() ([]byte, error) {
	text, err := json.Marshal(c)
	return zst.CompressTightly(text), err
}

// loadEarlier returns the parts that can be used again, and none on any doubt.
func (b *builder) loadEarlier(ctx context.Context) []*part {
	const maxSize = 1 << 28
	var c contents
	text, err := zst.Decompress(b.earlier.Contents, maxSize)
	if err != nil || json.Unmarshal(text, &c) != nil || c.Version != contentsVersion {
		return nil
	}
	var starts [len(listing.Kinds)]int64
	for _, kind := range listing.Kinds {
		want := c.Files[kind]
		starts[kind] = b.end.Add(want.Size) - want.Size
		file, err := b.earlier.Open(ctx, layout.Compressed(kind.Path(b.index.Info.Subdir)))
		if err != nil {
			return nil
		}
		// Invariant 1: what is used is this private copy, and only if it has the recorded hash.
		sum, _, err := digest.Of(io.TeeReader(io.LimitReader(file, want.Size), io.NewOffsetWriter(b.pieces, starts[kind])))
		if _ = file.Close(); err != nil || sum != want.SHA256 {
			return nil
		}
	}
	for _, p := range c.Parts {
		for _, one := range p.Pieces {
			one.at = starts[one.Kind] + one.Offset
		}
	}
	return slices.DeleteFunc(c.Parts, func(p *part) bool { return p.Basis == [32]byte{} })
}

// readerFor reads the shards of a changed part, unless Confirm takes them from the earlier file.
func (b *builder) readerFor(ctx context.Context, changed *part, entries []shard.Entry, earlier []*part) Reader {
	if b.earlier.Confirm == nil || len(earlier) == 0 {
		return b.Read
	}
	shards := map[string]shard.Shard{}
	for _, p := range earlier {
		for _, one := range p.Pieces {
			if p.First <= changed.Last && changed.First <= p.Last && one.Kind == listing.Repodata {
				_ = b.parse(ctx, one, shards) // what it misses is not confirmed
			}
		}
	}
	confirmed := b.earlier.Confirm(ctx, entries, shards)
	return func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
		if s, ok := confirmed[entry.Name]; ok {
			return s, nil
		}
		return b.Read(ctx, entry)
	}
}

// parse adds a piece's entries to the shards of the packages that they are named after.
func (b *builder) parse(ctx context.Context, p *piece, shards map[string]shard.Shard) error {
	l, err := b.load(ctx, p)
	if err != nil {
		return err
	}
	if p.Section == listing.Removed {
		var files []string
		err = json.Unmarshal(slices.Concat([]byte("["), l.text, []byte("]")), &files)
		for _, file := range files {
			s := shards[layout.Namesake(file)]
			s.Removed = append(s.Removed, file)
			shards[layout.Namesake(file)] = s
		}
		return err
	}
	var members map[string]jsontext.Value
	var parser record.Parser
	err = json.Unmarshal(slices.Concat([]byte("{"), l.text, []byte("}")), &members)
	for key, text := range members {
		r, err := parser.FromJSON(record.Place{Extension: p.Section.Extension(), Key: key}, text)
		if err != nil {
			return err
		}
		s := shards[string(r.Name())]
		s.Records = append(s.Records, shard.Record(r))
		shards[string(r.Name())] = s
	}
	return err
}
