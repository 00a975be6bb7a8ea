package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxDownloads limits the archives on their way, each of which needs temporary space.
const maxDownloads = 8

type archive struct {
	subdir string
	record shard.Record
}

func (a archive) path() string { return layout.Archive(a.subdir, a.record.FileName()) }

// copyArchives writes a package's archives at once, before anything that names them.
func (r *run) copyArchives(ctx context.Context, c *change, name string) error {
	if !r.Archives {
		return nil
	}
	var wanted []archive
	for _, file := range r.recordFiles(c, name) {
		records, err := r.readShard(ctx, c.contentAt(file.path), name, file)
		if err != nil {
			return err
		}
		for _, record := range records.Records {
			if claimed, err := r.claimArchive(ctx, file.subdir, record); err != nil {
				return err
			} else if claimed {
				a := archive{file.subdir, record}
				wanted, c.obsolete = append(wanted, a), append(c.obsolete, r.outdatedAttestations(a)...)
			}
		}
	}
	// One archive that is withheld must not cost the others their download.
	failures := make([]error, len(wanted))
	err := parallel.Each(ctx, workers, wanted, func(ctx context.Context, i int, a archive) error {
		if failures[i] = r.copyArchive(ctx, c, a); failures[i] == nil {
			failures[i] = r.copyAttestations(ctx, c, a)
		}
		return nil
	})
	if err = errors.Join(err, summarize(slices.DeleteFunc(failures, func(err error) bool { return err == nil }))); err != nil {
		return fmt.Errorf("package %s: %w", name, err)
	}
	return nil
}

// recordFiles returns a package's shards, then its sources, which have the
// deprecated records, then any shard that only an index lists.
func (r *run) recordFiles(c *change, name string) (files []shardFile) {
	if c.repo != nil {
		targets := c.repo.Targets.Signed.Targets
		for _, target := range slices.Sorted(maps.Keys(targets)) {
			if subdir, _, _ := strings.Cut(target, "/"); targets[target] != nil && isTargetOf(c.path, subdir, target) {
				sum, _ := role.SHA256Of(targets[target]) // planTargets has checked it
				files = append(files, shardFile{subdir, layout.Hashed(target, sum), sum})
			}
		}
	}
	for subdir, index := range r.indexes {
		entry := repodata.Entry(index.Index, name)
		if file := listedShard(subdir, entry); !entry.Gone && !r.view.IsOwned(name) && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files
}

// claimArchive reports whether a record is the one that decides its file's bytes.
func (r *run) claimArchive(ctx context.Context, subdir string, record shard.Record) (bool, error) {
	path := layout.Archive(subdir, record.FileName())
	if layout.IsAttestations(path) {
		r.view.Notify("%s lists %s, which is named like the attestations of another file; it is not copied", record.Name(), path)
		return false, nil
	}
	sum, ok := record.SHA256()
	// Between two strays, the first record wins, below.
	holder, err := layout.Listings{Owned: r.view.IsOwned, Lists: func(namesake, file string) (bool, error) {
		entry := repodata.Entry(r.indexes[subdir].Index, namesake)
		if entry.Gone || r.view.IsOwned(record.Name()) {
			return false, nil
		}
		theirs, _, err := r.catalog.Shard(ctx, subdir, entry)
		_, listed := repodata.Record(theirs, file)
		return listed, err
	}}.Holder(record.Name(), record.FileName())
	if err != nil {
		return false, err
	}
	if holder != record.Name() {
		r.view.Notify("%s lists %s, which belongs to the %s %s; it is not copied", record.Name(), path, map[bool]string{true: "owned package", false: "package"}[r.view.IsOwned(holder)], holder)
		return false, nil
	}
	if first := r.dest.markLive(path); !ok {
		if first {
			r.view.Notify("%s is not copied, since its record has no sha256", path)
		}
		return false, nil
	}
	claimed, taken := r.claims.LoadOrStore(path, sum)
	if claimed != sum {
		r.view.Notify("two records give %s different hashes; it is not copied for %s", path, record.Name())
	}
	return !taken, nil
}

func (r *run) copyArchive(ctx context.Context, c *change, a archive) error {
	r.downloads <- struct{}{}
	defer func() { <-r.downloads }()
	path := a.path()
	sum, _ := a.record.SHA256()
	if present, err := r.dest.holds(ctx, path, sum); present || err != nil {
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
	return r.dest.write(ctx, [][]store.File{{{Path: path, Source: file.Name(), Link: true, Replace: r.dest.has(path)}}}, c.guarded()...)
}

// guarded lists the repos that must not have changed when one of a package's archives is replaced.
func (c *change) guarded() []layout.Repo {
	if c.repo == nil {
		return []layout.Repo{layout.Catalog}
	}
	return []layout.Repo{layout.Catalog, c.path}
}
