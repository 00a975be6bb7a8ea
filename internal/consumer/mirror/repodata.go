package mirror

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// writeRepodata builds repodata.json from the copy's shards, since upstream's is unsigned.
func (r *run) writeRepodata(ctx context.Context, index shard.Index) error {
	plainPath := layout.Repodata(index.Info.Subdir)
	paths, basis := []string{plainPath, layout.Compressed(plainPath)}, sha256.Sum256(index.Marshal())
	if r.dest.checked.vouches(r.dest.files[paths[0]], basis) && r.dest.checked.vouches(r.dest.files[paths[1]], basis) {
		return nil
	}
	dir, err := os.MkdirTemp("", "tufshard-mirror-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	built, err := r.buildRepodata(ctx, index, dir)
	if err != nil {
		return fmt.Errorf("build %s: %w", plainPath, err)
	}
	var files []store.File
	for i, path := range paths {
		if held, err := r.dest.holds(ctx, path, built[i].sum); err != nil {
			return err
		} else if held {
			r.dest.checked.add(r.dest.files[path], basis)
		} else {
			files = append(files, store.File{Path: path, Source: built[i].name, Link: true, Replace: true})
		}
	}
	return r.dest.write(ctx, [][]store.File{files}, layout.Catalog)
}

type localFile struct {
	name string
	size int64
	sum  [32]byte
}

// buildRepodata returns repodata.json and its compressed copy.
func (r *run) buildRepodata(ctx context.Context, index shard.Index, dir string) (built [2]localFile, err error) {
	subdir := index.Info.Subdir
	built[0], err = create(filepath.Join(dir, "plain"), func(w io.Writer) error {
		return repodata.Write(ctx, w, index, func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
			return r.storedShard(ctx, entry.Name, subdir, layout.Shard(subdir, entry.SHA256), entry.SHA256)
		}, nil)
	})
	if err != nil {
		return built, err
	}
	plain, err := os.Open(built[0].name)
	if err != nil {
		return built, err
	}
	defer plain.Close()
	built[1], err = create(filepath.Join(dir, "packed"), func(w io.Writer) error {
		return repodata.Compress(w, io.NewSectionReader(plain, 0, built[0].size))
	})
	return built, err
}

func create(name string, fill func(io.Writer) error) (localFile, error) {
	file, err := os.Create(name)
	if err != nil {
		return localFile{}, err
	}
	hash := sha256.New()
	err = fill(io.MultiWriter(file, hash))
	size, seekErr := file.Seek(0, io.SeekCurrent)
	return localFile{name, size, [32]byte(hash.Sum(nil))}, errors.Join(err, seekErr, file.Close())
}

// storedShard reads a shard or a source file back from the copy.
func (r *run) storedShard(ctx context.Context, name, subdir, path string, sum [32]byte) (shard.Shard, error) {
	file, err := r.dest.read(ctx, path, shard.MaxSize)
	if err != nil {
		return shard.Shard{}, err
	}
	if sha256.Sum256(file) != sum {
		return shard.Shard{}, fault.Verification.Errorf("%s has changed in the destination; repair it with --full", path)
	}
	return channel.DecodeShard(name, subdir, file)
}
