package publish

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// sweep removes what a thief has put in the tree ahead of the ledger: later
// versions, other anchors, whole sub-repos and indexes. Clients would follow
// them, and they would stand in the way of the ledger's own next versions.
//
// The tree is listed before the ledger is read, so the work of other publishers is safe.
func (p *Publisher) sweep(ctx context.Context, outcome *KeyOutcome) error {
	byRepo := map[layout.Repo][]string{}
	err := p.store.List(ctx, "", func(e store.Entry) error {
		if repo, ok := layout.RepoOfFile(e.Path); ok {
			byRepo[repo] = append(byRepo[repo], e.Path)
		} else if isStockIndex(e.Path) {
			byRepo[""] = append(byRepo[""], e.Path)
		}
		return nil
	})
	if err != nil {
		return err
	}
	done := 0
	for page := range slices.Chunk(slices.Sorted(maps.Keys(byRepo)), ledger.RepoPage) {
		var overruled []string
		err := p.keyStep(ctx, true, func(s *step) (err error) {
			overruled, err = s.sweepPage(ctx, page, byRepo)
			return err
		})
		if err != nil {
			return err
		}
		outcome.Overruled, done = union(outcome.Overruled, overruled), done+len(page)
		p.progress("checking the tree", done, len(byRepo))
	}
	return nil
}

func (s *step) sweepPage(ctx context.Context, page []layout.Repo, byRepo map[layout.Repo][]string) (overruled []string, err error) {
	rows, err := s.ledger.Repos(ctx, page...)
	if err != nil {
		return nil, err
	}
	err = inParallel(ctx, len(page), func(i int) error {
		isOurs := func(file string) bool { return page[i] == "" && s.writesIndex(file) }
		if row := rows[page[i]]; row != nil {
			var err error
			if isOurs, err = s.reclaim(ctx, row); err != nil {
				return err
			}
		}
		stray := slices.DeleteFunc(slices.Clone(byRepo[page[i]]), isOurs)
		s.record(func(*ledger.Commit) { overruled = append(overruled, stray...) })
		return nil
	})
	if len(overruled) > 0 {
		s.commit.Pending.Deletes = [][]string{slices.Clone(overruled)}
	}
	for _, w := range s.commit.Pending.Writes {
		overruled = append(overruled, w.Path)
	}
	if len(overruled) > 0 {
		s.journal("revoke", fmt.Sprintf("overruled %d files", len(overruled)))
	}
	return overruled, err
}

// reclaim puts back a repo's timestamp and bundle, and returns a test for the files that may stay.
func (s *step) reclaim(ctx context.Context, row *ledger.Repo) (func(file string) bool, error) {
	r, err := s.unpack(row)
	if err != nil {
		return nil, err
	}
	if intact, err := s.holds(ctx, row.Path.Timestamp(), r.Timestamp.Data); err != nil {
		return nil, err
	} else if !intact {
		s.write(stageTimestamps, row.Path.Timestamp(), r.Timestamp.Data)
		s.write(stageTimestamps, row.Path.Bundle(), row.Bundle)
	}
	newest := map[string]int64{metadata.ROOT: r.Root().Version, metadata.TARGETS: r.Targets.Version, metadata.SNAPSHOT: r.Snapshot.Version}
	if row.Path == layout.Top {
		snapshot, err := role.Decode[role.Snapshot](r.Snapshot.Data)
		if err != nil {
			return nil, err
		}
		for file, entry := range snapshot.Signed.Meta {
			newest[strings.TrimSuffix(file, ".json")] = entry.Version
		}
	}
	return func(file string) bool {
		if role, version, ok := layout.Versioned(file); ok {
			return version <= newest[role]
		}
		return !layout.ContentAddressed(file) || slices.ContainsFunc(r.row.Roots, func(root ledger.Root) bool {
			return file == row.Path.Anchor(ledger.BlobOf(root.Data).SHA256)
		})
	}, nil
}

// isStockIndex reports whether conda, mamba or pixi would take a file for a subdir's index.
func isStockIndex(file string) bool {
	subdir, name := path.Split(file)
	stem, _, _ := strings.Cut(name, ".")
	return layout.CheckSubdir(strings.TrimSuffix(subdir, "/")) == nil && !layout.IsArchive(name) && !strings.Contains(name, "-") &&
		slices.Contains([]string{"repodata", "current_repodata", "repodata_shards", "repodata_shards_daily", "repodata_shards_weekly"}, stem)
}

func (s *step) writesIndex(file string) bool {
	subdir := path.Dir(file)
	state := s.channel.Subdirs[subdir]
	if state == nil {
		return false
	}
	_, isIndex := indexFiles(subdir, state)[file]
	return isIndex || s.config.RepodataJSON && strings.TrimSuffix(file, ".zst") == layout.Repodata(subdir)
}
