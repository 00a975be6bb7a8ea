// Package repodata builds repodata.json, which is never signed, from shards that
// are. Begin at Build, which makes both of a subdir's files.
package repodata

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// window is how many shards are read at once and kept in memory.
const window = 256

// Reader returns the verified records of an index's entry. It is called concurrently.
type Reader func(context.Context, shard.Entry) (shard.Shard, error)

// Files names a repodata.json and its compressed copy in a temporary folder.
type Files struct{ Plain, Compressed, dir string }

// Remove deletes both files and their folder.
func (f Files) Remove() { _ = os.RemoveAll(f.dir) }

// Build is Write and Compress into temporary files, which the caller must Remove.
// If it fails, it leaves nothing behind.
func Build(ctx context.Context, index shard.Index, join Join) (Files, error) {
	dir, err := os.MkdirTemp("", "tufshard-repodata-")
	if err != nil {
		return Files{}, err
	}
	files := Files{filepath.Join(dir, "plain"), filepath.Join(dir, "compressed"), dir}
	err = create(files.Plain, func(plain *os.File) error {
		if err := Write(ctx, plain, index, join); err != nil {
			return err
		}
		size, err := plain.Seek(0, io.SeekCurrent)
		if err != nil {
			return err
		}
		return create(files.Compressed, func(out *os.File) error { return Compress(out, io.NewSectionReader(plain, 0, size)) })
	})
	if err != nil {
		files.Remove()
	}
	return files, err
}

func create(name string, fill func(*os.File) error) error {
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	return errors.Join(fill(file), file.Close())
}

// Write writes the records of an index's shards, in its order. No package's shard speaks for another's files.
func Write(ctx context.Context, w io.Writer, index shard.Index, join Join) error {
	j := joiner{join, index, map[string]string{}, map[string]map[string]bool{}}
	if err := j.begin(ctx); err != nil {
		return err
	}
	return shard.WriteRepodata(w, index.Info, func(yield func(shard.Shard, error) bool) {
		for entries := range slices.Chunk(index.Shards, window) {
			shards, err := parallel.Map(ctx, window, entries, join.Read)
			if err != nil {
				yield(shard.Shard{}, err)
				return
			}
			for i, one := range shards {
				if join.Next != nil {
					join.Next()
				}
				if one, err = j.own(ctx, entries[i].Name, one); !yield(one, err) || err != nil {
					return
				}
			}
		}
	})
}

// Marshal returns a repodata.json of one shard's records, or of none.
func Marshal(info shard.Info, records shard.Shard) ([]byte, error) {
	var text bytes.Buffer
	err := shard.WriteRepodata(&text, info, func(yield func(shard.Shard, error) bool) { yield(records, nil) })
	return text.Bytes(), err
}

// encoders are kept for the next call, since making one takes longer than a small subdir does.
var encoders = sync.Pool{New: func() any {
	encoder, _ := zstd.NewWriter(nil) // only an option can fail
	return encoder
}}

// Compress streams one zstd frame that declares its content size, as conda needs.
func Compress(w io.Writer, plain *io.SectionReader) error {
	encoder := encoders.Get().(*zstd.Encoder)
	defer encoders.Put(encoder)
	// Only a single segment can declare a size under 256 bytes.
	if err := encoder.ResetWithOptions(w, zstd.WithSingleSegment(plain.Size() < 256)); err != nil {
		return err
	}
	encoder.ResetContentSize(w, plain.Size())
	_, err := encoder.ReadFrom(plain)
	return errors.Join(err, encoder.Close())
}
