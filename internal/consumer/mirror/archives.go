package mirror

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxDownloads limits the archives on their way, each of which needs temporary space.
const maxDownloads = 8

// archives is what a run's packages share in copying theirs.
type archives struct {
	slots chan struct{}
	// claims gives the hash of the first record to name each path.
	claims sync.Map
}

type archive struct {
	subdir string
	record shard.Record
}

// copyArchives writes a package's archives at once, before anything that names them.
func (r *run) copyArchives(ctx context.Context, c *change, name string) error {
	if !r.Archives {
		return nil
	}
	var wanted []archive
	for _, file := range r.recordFiles(c, name) {
		subdir, _, _ := strings.Cut(file, "/")
		records, err := r.plannedShard(ctx, c, name, subdir, file)
		if err != nil {
			return err
		}
		for _, record := range records.Records {
			if r.claim(subdir, record) {
				wanted = append(wanted, archive{subdir, record})
			}
		}
	}
	// One archive that is withheld must not cost the others their download.
	failures := make([]error, len(wanted))
	err := each(ctx, wanted, func(ctx context.Context, i int, a archive) error {
		failures[i] = r.copyArchive(ctx, c, a)
		return nil
	})
	if err = errors.Join(err, summarize(slices.DeleteFunc(failures, func(err error) bool { return err == nil }))); err != nil {
		return fmt.Errorf("package %s: %w", name, err)
	}
	return nil
}

// recordFiles returns a package's shards, then its sources, which have the
// deprecated records, then any shard that only an index lists.
func (r *run) recordFiles(c *change, name string) (files []string) {
	if c.repo != nil {
		targets := c.repo.Targets.Signed.Targets
		for _, target := range slices.Sorted(maps.Keys(targets)) {
			if subdir, _, _ := strings.Cut(target, "/"); targets[target] != nil && isTargetOf(c.path, subdir, target) {
				sum, _ := role.SHA256Of(targets[target]) // planTargets has checked it
				files = append(files, layout.Hashed(target, sum))
			}
		}
	}
	for subdir, index := range r.indexes {
		entry := entryIn(index.Index, name)
		if file := layout.Shard(subdir, entry.SHA256); !entry.Gone && !r.view.IsOwned(name) && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files
}

func (r *run) plannedShard(ctx context.Context, c *change, name, subdir, file string) (shard.Shard, error) {
	if data := c.contentAt(file); data != nil {
		return channel.DecodeShard(name, subdir, data)
	}
	var sum [32]byte
	if _, err := hex.Decode(sum[:], []byte(path.Base(file)[:2*len(sum)])); err != nil {
		return shard.Shard{}, err
	}
	return r.storedShard(ctx, name, subdir, file, sum)
}

// claim reports whether a record is the one that decides its file's bytes.
func (r *run) claim(subdir string, record shard.Record) bool {
	path := layout.Archive(subdir, record.FileName())
	sum, ok := record.SHA256()
	if rightful, _ := layout.NameOfFile(strings.ToLower(record.FileName())); rightful != record.Name() && r.view.IsOwned(rightful) {
		r.warnf("%s lists %s, which belongs to the owned package %s; it is not copied", record.Name(), path, rightful)
		return false
	}
	if first := r.dest.spare(path); !ok {
		if first {
			r.warnf("%s is not copied, since its record has no sha256", path)
		}
		return false
	}
	claimed, taken := r.archives.claims.LoadOrStore(path, sum)
	if claimed != sum {
		r.warnf("two records give %s different hashes; it is not copied for %s", path, record.Name())
	}
	return !taken
}

func (r *run) copyArchive(ctx context.Context, c *change, a archive) error {
	r.archives.slots <- struct{}{}
	defer func() { <-r.archives.slots }()
	path := layout.Archive(a.subdir, a.record.FileName())
	sum, _ := a.record.SHA256()
	if held, err := r.dest.holds(ctx, path, sum); held || err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "tufshard-mirror-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	file, err := os.Create(filepath.Join(dir, "archive"))
	if err != nil {
		return err
	}
	err = r.view.Archive(ctx, a.subdir, a.record, func() (io.Writer, error) { return io.NewOffsetWriter(file, 0), file.Truncate(0) })
	if err = errors.Join(err, file.Close()); err != nil {
		return err
	}
	guarded := []layout.Repo{layout.Catalog}
	if c.repo != nil {
		guarded = append(guarded, c.path)
	}
	return r.dest.write(ctx, [][]store.File{{{Path: path, Source: file.Name(), Link: true, Replace: r.dest.has(path)}}}, guarded...)
}
