package mirror

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// keepIndexCopies is short because every release makes a new copy, and whoever
// misses one only has to read the catalog again.
const keepIndexCopies = time.Hour

// The kinds of file that can be superseded, in the order of deletion: what names a file goes first.
const (
	snapshots = iota
	otherRoles
	indexCopies
	shardFiles
	archiveFiles
	kinds
)

// kindOf is false for roots and anchors, which stay for ever, and for files that are not the mirror's.
func (r *run) kindOf(file string) (kind int, collectable bool) {
	subdir, rest, _ := strings.Cut(file, "/")
	role, _, versioned := layout.Versioned(file)
	switch _, inRepo := layout.RepoOfFile(file); {
	case versioned && role == metadata.SNAPSHOT:
		return snapshots, inRepo
	case versioned:
		return otherRoles, inRepo && role != metadata.ROOT
	case subdir == layout.TUFDir:
		return shardFiles, layout.ContentAddressed(file) && strings.HasSuffix(file, "."+layout.DescriptionTarget)
	case layout.CheckSubdir(subdir) != nil:
		return 0, false
	case layout.IsAttestations(file):
		return archiveFiles, r.Archives
	case layout.ContentAddressed(file) && strings.Contains(path.Base(file), ".repodata_shards"):
		return indexCopies, true
	case layout.ContentAddressed(file):
		return shardFiles, true
	}
	return archiveFiles, r.Archives && layout.IsArchive(file) && layout.CheckFileName(rest) == nil
}

// collect deletes what the channel has not needed for Keep. It runs only after a
// whole update, which has marked every file that is needed.
func (r *run) collect(ctx context.Context) error {
	now, superseded := r.view.Now.Unix(), map[string]int64{}
	var doomed [kinds][]string
	for file := range r.dest.files {
		kind, collectable := r.kindOf(file)
		if !collectable || r.dest.isNeeded(file) {
			continue
		}
		since, known := r.dest.state.Superseded[file]
		if !known || since > now {
			since = now
		}
		keep := r.Keep
		if kind == indexCopies {
			keep = min(keep, keepIndexCopies)
		}
		if since <= now-int64(keep/time.Second) {
			doomed[kind] = append(doomed[kind], file)
		} else {
			superseded[file] = since
		}
	}
	for _, files := range doomed {
		for batch := range slices.Chunk(files, 1000) {
			if err := r.dest.checkUnchanged(ctx, []layout.Repo{layout.Top, layout.Catalog}); err != nil {
				return err
			}
			if err := r.delete(ctx, batch); err != nil {
				return err
			}
		}
	}
	r.dest.state.Superseded = superseded
	return r.saveState(ctx)
}

func (r *run) delete(ctx context.Context, files []string) error {
	if len(files) == 0 {
		return nil
	}
	err := r.dest.Delete(ctx, files)
	if err == nil {
		r.report.Deleted += len(files)
	}
	return err
}
