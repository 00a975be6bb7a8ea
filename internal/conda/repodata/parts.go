package repodata

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"os"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const (
	// namesPerPart is a mean. Fewer would compress worse and take more room in Contents.
	namesPerPart = 64
	// maxBusyParts limits the parts that are in memory at once.
	maxBusyParts = 4
)

// part is a run of an index's entries, compressed by itself.
type part struct {
	First string `json:"first"`
	Last  string `json:"last"`
	// Basis is a hash of the entries. It is zero if the text depends on other packages too.
	Basis  [32]byte `json:"basis"`
	Pieces []*piece `json:"pieces"`
}

// piece is a part's entries in one section of one file.
type piece struct {
	Kind    listing.Kind    `json:"kind"`
	Section listing.Section `json:"section"`
	// Offset and Length place its blocks in the compressed file, and Size is that of its text.
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
	Size   int64 `json:"size"`
	// at is the offset in builder.pieces.
	at int64
}

// split ends parts at names that their hash picks, so that a change moves no other part's bounds.
func split(entries []shard.Entry) (parts [][]shard.Entry) {
	start := 0
	for i, entry := range entries {
		if xxhash.Sum64String(entry.Name)%namesPerPart == 0 || i+1-start == window || i+1 == len(entries) {
			parts, start = append(parts, entries[start:i+1]), i+1
		}
	}
	return parts
}

// builder is the state of one Build.
type builder struct {
	*joiner
	earlier Earlier
	files   Files
	// pieces is a private file with the blocks of every piece, earlier or new, and end is its size.
	pieces *os.File
	end    atomic.Int64
}

func (b *builder) build(ctx context.Context) ([]byte, error) {
	if err := b.begin(ctx); err != nil {
		return nil, err
	}
	parts, err := b.makeParts(ctx, b.loadEarlier(ctx))
	made := contents{Version: contentsVersion, Parts: parts}
	for _, kind := range listing.Kinds {
		if err == nil {
			made.Files[kind], err = b.assemble(ctx, kind, parts)
		}
	}
	if err != nil {
		return nil, err
	}
	return made.marshal()
}

func (b *builder) makeParts(ctx context.Context, earlier []*part) (parts []*part, _ error) {
	byBasis := map[[32]byte]*part{}
	for _, p := range earlier {
		byBasis[p.Basis] = p
	}
	var compressing errgroup.Group
	compressing.SetLimit(min(runtime.GOMAXPROCS(0), maxBusyParts))
	for _, entries := range split(b.index.Shards) {
		basis := sha256.Sum256(shard.Index{Shards: entries}.Marshal())
		if p := byBasis[basis]; p != nil && b.skip(entries) {
			parts = append(parts, p)
			continue
		}
		p := &part{First: entries[0].Name, Last: entries[len(entries)-1].Name}
		shards, alone, err := b.join(ctx, entries, b.readerFor(ctx, p, entries, earlier))
		if err != nil {
			return nil, errors.Join(err, compressing.Wait())
		}
		if parts = append(parts, p); alone {
			p.Basis = basis
		}
		compressing.Go(func() error { return b.compress(p, shards) })
	}
	return parts, compressing.Wait()
}

func (b *builder) compress(p *part, shards []shard.Shard) error {
	var texts [len(listing.Kinds)]listing.Texts
	for _, kind := range listing.Kinds {
		texts[kind] = listing.Texts{}
	}
	for _, s := range shards {
		one := listed(s)
		for _, kind := range listing.Kinds {
			kind.Append(texts[kind], one)
		}
	}
	for _, kind := range listing.Kinds {
		for _, section := range slices.Sorted(maps.Keys(texts[kind])) {
			made, err := b.newPiece(texts[kind][section])
			if err != nil {
				return err
			}
			made.Kind, made.Section = kind, section
			p.Pieces = append(p.Pieces, made)
		}
	}
	return nil
}

func (b *builder) newPiece(text []byte) (*piece, error) {
	blocks, err := toBlocks(text)
	if err != nil {
		return nil, err
	}
	p := &piece{Length: int64(len(blocks)), Size: int64(len(text))}
	p.at = b.end.Add(p.Length) - p.Length
	_, err = b.pieces.WriteAt(blocks, p.at)
	return p, err
}

// loaded is a piece in both its forms.
type loaded struct{ blocks, text []byte }

func (b *builder) load(_ context.Context, p *piece) (l loaded, err error) {
	l.blocks = make([]byte, p.Length)
	if _, err = b.pieces.ReadAt(l.blocks, p.at); err == nil {
		l.text, err = fromBlocks(l.blocks, p.Size)
	}
	return l, err
}

// arrange returns the pieces of a file in their order, with new ones for the text between them.
func (b *builder) arrange(kind listing.Kind, parts []*part) (all []*piece, _ error) {
	bySection := map[listing.Section][]*piece{}
	for _, p := range parts {
		for _, one := range p.Pieces {
			if one.Kind == kind {
				bySection[one.Section] = append(bySection[one.Section], one)
			}
		}
	}
	frame, err := kind.Frame(listing.Info(b.index.Info), maps.Keys(bySection))
	comma, commaErr := b.newPiece([]byte(","))
	if err = cmp.Or(err, commaErr); err != nil {
		return nil, err
	}
	for text, section := range frame {
		before, err := b.newPiece([]byte(text))
		if err != nil {
			return nil, err
		}
		all = append(all, before)
		for i, one := range bySection[section] {
			if i > 0 {
				all = append(all, comma)
			}
			all = append(all, one)
		}
	}
	return all, nil
}

// assemble writes a file and its compressed copy, and returns what identifies that copy.
func (b *builder) assemble(ctx context.Context, kind listing.Kind, parts []*part) (made compressedFile, _ error) {
	pieces, err := b.arrange(kind, parts)
	if err != nil {
		return made, err
	}
	var size int64
	for _, p := range pieces {
		size += p.Size
	}
	name, sum, checksum := b.files.Local(kind.Path(b.index.Info.Subdir)), sha256.New(), xxhash.New()
	err = create(name, func(plain *os.File) error {
		return create(layout.Compressed(name), func(compressed *os.File) error {
			write := func(data []byte) error {
				made.Size += int64(len(data))
				_, err := io.MultiWriter(compressed, sum).Write(data)
				return err
			}
			if err := write(frameHeader(size, true)); err != nil {
				return err
			}
			err := parallel.InOrder(ctx, pieces, 2*maxBusyParts, b.load, func(p *piece, l loaded) error {
				p.Offset = made.Size
				_, err := io.MultiWriter(plain, checksum).Write(l.text)
				return cmp.Or(err, write(l.blocks))
			})
			return cmp.Or(err, write(binary.LittleEndian.AppendUint32(slices.Clone(lastBlock), uint32(checksum.Sum64()))))
		})
	})
	made.SHA256 = [32]byte(sum.Sum(nil))
	return made, err
}
