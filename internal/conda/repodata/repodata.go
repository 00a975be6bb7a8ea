// Package repodata builds repodata.json and run_exports.json, which are never signed,
// from shards that are. Begin at Build, which makes all of a subdir's files out of
// parts (parts.go) that the next Build can use again (earlier.go).
package repodata

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// window is the most shards in a part, which are read at once.
const window = 256

// Reader returns the verified records of an index's entry. It is called concurrently.
type Reader func(context.Context, shard.Entry) (shard.Shard, error)

// Paths lists the files that Build makes: each kind, and its compressed copy.
func Paths(subdir string) (paths []string) {
	for _, kind := range listing.Kinds {
		paths = append(paths, kind.Path(subdir), layout.Compressed(kind.Path(subdir)))
	}
	return paths
}

// Files are those of Paths, in a temporary folder.
type Files struct {
	// Contents says what is where in them, for Earlier.
	Contents []byte
	dir      string
}

// Local is where one of Paths is.
func (f Files) Local(file string) string { return filepath.Join(f.dir, path.Base(file)) }

// Remove deletes the files and their folder.
func (f Files) Remove() { _ = os.RemoveAll(f.dir) }

// Build makes temporary files, which the caller must Remove. No package's shard speaks for
// another's files, and the bytes are the same whatever earlier is. If it fails, it leaves nothing behind.
func Build(ctx context.Context, index shard.Index, join Join, earlier Earlier) (files Files, err error) {
	// Invariant 1: pieces are trusted once checked, and TempDir may be in a store.
	pieces, err := os.CreateTemp("", "tufshard-pieces-")
	if err != nil {
		return files, err
	}
	if os.Remove(pieces.Name()) != nil { // where an open file can lose its name, not even a crash leaves it behind
		defer os.Remove(pieces.Name())
	}
	defer pieces.Close()
	if files.dir, err = os.MkdirTemp(join.TempDir, "tufshard-repodata-"); err != nil {
		return files, err
	}
	b := builder{joiner: newJoiner(index, join), earlier: earlier, files: files, pieces: pieces}
	if files.Contents, err = b.build(ctx); err != nil {
		files.Remove()
	}
	return files, err
}

func create(name string, fill func(*os.File) error) error {
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644) // a store may link to it
	if err != nil {
		return err
	}
	return errors.Join(fill(file), file.Close())
}

func listed(s shard.Shard) listing.Shard {
	sections := record.Sections(len(s.Records), func(i int) record.Record { return record.Record(s.Records[i]) })
	return listing.Shard{Sections: sections, Removed: s.Removed}
}

// Marshal returns a repodata.json of one shard's records, or of none.
func Marshal(info shard.Info, records shard.Shard) ([]byte, error) {
	var text bytes.Buffer
	err := shard.WriteRepodata(&text, info, func(yield func(shard.Shard, error) bool) { yield(records, nil) })
	return text.Bytes(), err
}
