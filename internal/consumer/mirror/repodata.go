package mirror

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"slices"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// writeRepodata builds repodata.json and run_exports.json from the copy's shards, since upstream's are unsigned.
func (r *run) writeRepodata(ctx context.Context, index shard.Index) error {
	paths, basis := repodata.Paths(index.Info.Subdir), sha256.Sum256(index.Marshal())
	if !slices.ContainsFunc(paths, func(path string) bool { return !r.dest.checked.vouches(r.dest.files[path], basis) }) {
		return nil
	}
	clashes := false
	built, err := repodata.Build(ctx, index, repodata.Join{
		Read: func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
			return r.readShard(ctx, nil, entry.Name, listedShard(index.Info.Subdir, entry))
		},
		Owned: r.view.Owned(),
		Lost: func(name, file, holder string) {
			clashes = true
			_ = r.tolerate(fault.Verification.Errorf("package %s: it lists %s/%s, which is like a file of %s; that is left out of the copy's "+
				"repodata.json, but is in its shard, so tell the channel's operator", name, index.Info.Subdir, file, holder))
		},
	}, repodata.Earlier{})
	if err != nil {
		return fmt.Errorf("build %s: %w", paths[0], err)
	}
	defer built.Remove()
	var files []store.File
	for _, path := range paths {
		local := built.Local(path)
		if present, err := r.dest.holdsFile(ctx, path, local); err != nil {
			return err
		} else if present && !clashes { // so that every run reports them
			r.dest.checked.add(r.dest.files[path], basis)
		} else if !present {
			files = append(files, store.File{Path: path, Source: local, Link: true, Replace: true})
		}
	}
	return r.dest.write(ctx, [][]store.File{files}, layout.Catalog)
}

// holdsFile is holds for the content of a local file.
func (d *destination) holdsFile(ctx context.Context, path, local string) (bool, error) {
	file, err := os.Open(local)
	if err != nil {
		return false, err
	}
	defer file.Close()
	sum, _, err := digest.Of(file)
	if err != nil {
		return false, err
	}
	return d.holds(ctx, path, sum)
}

// shardFile is a shard or a source file.
type shardFile struct {
	subdir, path string
	sum          [32]byte
}

func listedShard(subdir string, entry shard.Entry) shardFile {
	return shardFile{subdir, layout.Shard(subdir, entry.SHA256), entry.SHA256}
}

// readShard decodes the verified bytes that are about to be written, or with none reads the file back from the copy.
func (r *run) readShard(ctx context.Context, data []byte, name string, file shardFile) (_ shard.Shard, err error) {
	if data == nil {
		if data, err = r.dest.read(ctx, file.path, shard.MaxSize); err != nil {
			return shard.Shard{}, err
		}
		if sha256.Sum256(data) != file.sum {
			return shard.Shard{}, fault.Verification.Errorf("%s has changed in the destination; repair it with --full", file.path)
		}
	}
	return channel.DecodeShard(name, file.subdir, data)
}
