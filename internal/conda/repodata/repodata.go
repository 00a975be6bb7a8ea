// Package repodata builds repodata.json, which is never signed, from shards that are.
package repodata

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/subrepo/shard"
)

// window is how many shards are read at once and held in memory.
const window = 256

// Reader returns the verified records of an index's entry. It is called concurrently.
type Reader func(context.Context, shard.Entry) (shard.Shard, error)

// Write writes the records of an index's shards, in its order. edit, if set,
// changes each shard first, and is called in that order too.
func Write(ctx context.Context, w io.Writer, index shard.Index, read Reader, edit func(shard.Shard) shard.Shard) error {
	return shard.WriteRepodata(w, index.Info, func(yield func(shard.Shard, error) bool) {
		for entries := range slices.Chunk(index.Shards, window) {
			shards, err := readAll(ctx, entries, read)
			if err != nil {
				yield(shard.Shard{}, err)
				return
			}
			for _, one := range shards {
				if edit != nil {
					one = edit(one)
				}
				if !yield(one, nil) {
					return
				}
			}
		}
	})
}

func readAll(ctx context.Context, entries []shard.Entry, read Reader) ([]shard.Shard, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	shards := make([]shard.Shard, len(entries))
	group, ctx := errgroup.WithContext(ctx)
	for i, entry := range entries {
		group.Go(func() (err error) {
			shards[i], err = read(ctx, entry)
			return err
		})
	}
	return shards, group.Wait()
}

// Compress streams one zstd frame that declares its content size, as conda needs.
func Compress(w io.Writer, plain *io.SectionReader) error {
	// Only a single segment can declare a size under 256 bytes.
	encoder, err := zstd.NewWriter(nil, zstd.WithSingleSegment(plain.Size() < 256))
	if err != nil {
		return err
	}
	encoder.ResetContentSize(w, plain.Size())
	_, err = encoder.ReadFrom(plain)
	return errors.Join(err, encoder.Close())
}
