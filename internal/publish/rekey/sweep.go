package rekey

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// sweep removes what a thief has put in the tree ahead of the ledger: later
// versions, other anchors, whole sub-repos and indexes. Clients would follow
// them, and they would stand in the way of the ledger's own next versions.
//
// The tree is listed before the ledger is read, so the work of other publishers is safe.
func sweep(ctx context.Context, p *txn.Publisher, outcome *Outcome) error {
	byRepo := map[layout.Repo][]string{}
	err := p.Store.List(ctx, "", func(e store.Entry) error {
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
	return txn.InPages(p, "checking the tree", slices.Sorted(maps.Keys(byRepo)), ledger.RepoPage, func(page []layout.Repo) error {
		var overruled []string
		err := p.RunAlone(ctx, txn.Overruling, func(tx *txn.Tx) (err error) {
			overruled, err = sweepPage(ctx, tx, page, byRepo)
			return err
		})
		if err == nil {
			outcome.Overruled = union(outcome.Overruled, overruled)
		}
		return err
	})
}

func sweepPage(ctx context.Context, tx *txn.Tx, page []layout.Repo, byRepo map[layout.Repo][]string) (overruled []string, err error) {
	err = tx.EachRepo(ctx, page, func(repo layout.Repo, row *ledger.Repo) error {
		isOurs := func(file string) bool { return repo == "" && writesIndex(tx, file) }
		if row != nil {
			var err error
			if isOurs, err = reclaim(ctx, tx, row); err != nil {
				return err
			}
		}
		foreign := slices.DeleteFunc(slices.Clone(byRepo[repo]), isOurs)
		tx.Record(func(*ledger.Commit) { overruled = append(overruled, foreign...) })
		return nil
	})
	if len(overruled) > 0 {
		tx.Commit.Pending.Deletes = [][]string{slices.Clone(overruled)}
	}
	for _, w := range tx.Commit.Pending.Writes {
		overruled = append(overruled, w.Path)
	}
	if len(overruled) > 0 {
		tx.Journal("revoke", fmt.Sprintf("overruled %d files", len(overruled)))
	}
	return overruled, err
}

// reclaim puts back a repo's timestamp and bundle, and returns a test for the files that may stay.
func reclaim(ctx context.Context, tx *txn.Tx, row *ledger.Repo) (func(file string) bool, error) {
	r, err := tx.Unpack(row)
	if err != nil {
		return nil, err
	}
	if intact, err := tx.Tree.Holds(ctx, row.Path.Timestamp(), r.Timestamp.Data); err != nil {
		return nil, err
	} else if !intact {
		tx.Write(txn.PhaseTimestamps, row.Path.Timestamp(), r.Timestamp.Data)
		tx.Write(txn.PhaseTimestamps, row.Path.Bundle(), row.Bundle)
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
		return !layout.ContentAddressed(file) || slices.ContainsFunc(r.Row.Roots, func(root ledger.Root) bool {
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

func writesIndex(tx *txn.Tx, file string) bool {
	subdir := path.Dir(file)
	state := tx.Channel.Subdirs[subdir]
	if state == nil {
		return false
	}
	_, isIndex := index.Files(subdir, state)[file]
	return isIndex || tx.Config.RepodataJSON && strings.TrimSuffix(file, ".zst") == layout.Repodata(subdir)
}
