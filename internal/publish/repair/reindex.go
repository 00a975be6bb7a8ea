// Package repair is for a ledger and a tree that disagree.
//
// Begin at [Reindex], which believes the ledger and mends the tree, or at [Recover],
// which verifies the tree from root.json (survey.go) and rebuilds the ledger from it.
package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/frontpage"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// ReindexOptions are the choices of Reindex.
type ReindexOptions struct {
	// Update limits the packages to these, each NAME or NAME/VERSION. A shard
	// holds every version, so the version selects nothing smaller.
	Update []string
	// From offers records for shards that are lost. Nothing is taken from it
	// that does not have the hash that the ledger recorded.
	From []*ingest.Batch
}

// Result lists the files that Reindex wrote again or deleted.
type Result struct {
	Files []string `json:"files"`
}

// repairRun is the state of one Reindex.
type repairRun struct {
	*txn.Publisher
	repaired map[string]bool
	// lost holds the packages that have a shard or source still to be found.
	lost map[string]bool
	// beyondRepair holds the errors of other files.
	beyondRepair []error
}

// Reindex makes the tree what the ledger says that it is, and writes only what differs.
func Reindex(ctx context.Context, p *txn.Publisher, options ReindexOptions) (Result, error) {
	var result Result
	err := p.Exclusively(ctx, func() (err error) {
		result, err = ReindexLocked(ctx, p, options)
		return err
	})
	return result, err
}

// ReindexLocked is Reindex for a caller that is inside [txn.Publisher.Exclusively].
func ReindexLocked(ctx context.Context, p *txn.Publisher, options ReindexOptions) (Result, error) {
	run := &repairRun{Publisher: p, repaired: map[string]bool{}, lost: map[string]bool{}}
	err := run.all(ctx, options)
	return Result{slices.Sorted(maps.Keys(run.repaired))}, err
}

func (run *repairRun) all(ctx context.Context, options ReindexOptions) error {
	paths, err := run.selected(ctx, options.Update)
	if err != nil {
		return err
	}
	// Repairs overwrite, so nothing may be written before all is known not to be newer.
	err = eachPage(ctx, run.Publisher, txn.Rehearsal, "checking", paths, func(tx *txn.Tx, row *ledger.Repo) error { return checkNoNewerWork(ctx, tx, row) })
	if err == nil {
		err = run.Run(ctx, txn.Rehearsal, func(tx *txn.Tx) error { return tx.CheckPendingNotAhead(ctx) })
	}
	if err == nil {
		err = eachPage(ctx, run.Publisher, txn.Overruling, "repairing", paths, func(tx *txn.Tx, row *ledger.Repo) error { return run.restoreRepo(ctx, tx, row) })
	}
	if err == nil {
		err = run.findLostShards(ctx, options.From)
	}
	if err == nil {
		err = run.Run(ctx, txn.Overruling, func(tx *txn.Tx) error { return run.restoreChannel(ctx, tx) })
	}
	if err == nil {
		err = run.restoreRepodata(ctx)
	}
	if err == nil {
		err = run.Run(ctx, txn.Normal, func(tx *txn.Tx) error { return frontpage.Restore(ctx, tx) })
	}
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(run.lost)) {
		run.beyondRepair = append(run.beyondRepair, fault.Verification.Errorf(
			"records of %s are lost; give its repodata with 'tufshard reindex --from INPUT', or 'tufshard remove %[1]s' and publish it again", name))
	}
	return txn.JoinSome(run.beyondRepair)
}

// selected lists the packages to look at, then the catalog and the top-level repo.
func (run *repairRun) selected(ctx context.Context, update []string) (paths []layout.Repo, err error) {
	if len(update) == 0 {
		err = run.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			if _, ok := row.Path.PackageName(); ok {
				paths = append(paths, row.Path)
			}
			return nil
		})
	}
	for _, text := range update {
		name, _, _ := strings.Cut(text, "/")
		rows, err := run.Ledger.Repos(ctx, layout.Package(name))
		if err != nil {
			return nil, err
		}
		if len(rows) == 0 {
			return nil, fault.Input.Errorf("the ledger has no package %q", name)
		}
		paths = append(paths, layout.Package(name))
	}
	slices.Sort(paths)
	return append(slices.Compact(paths), layout.Catalog, layout.Top), err
}

// eachPage visits repos in parallel, a transaction for each page.
func eachPage(ctx context.Context, p *txn.Publisher, m txn.Mode, job string, paths []layout.Repo, visit func(*txn.Tx, *ledger.Repo) error) error {
	return txn.InPages(p, job, paths, ledger.RepoPage, func(page []layout.Repo) error {
		return p.Run(ctx, m, func(tx *txn.Tx) error {
			return tx.EachRepo(ctx, page, func(path layout.Repo, row *ledger.Repo) error {
				if row == nil {
					return fault.Input.Errorf("the ledger has no entry for %s; run 'tufshard recover'", path)
				}
				return visit(tx, row)
			})
		})
	})
}

// checkNoNewerWork looks for a newer root even where the timestamp is the ledger's.
func checkNoNewerWork(ctx context.Context, tx *txn.Tx, row *ledger.Repo) error {
	if err := tx.CheckNotAhead(ctx, row.Path, row); err != nil {
		return err
	}
	return tx.CheckNoNewerRoot(ctx, row)
}

// restore owes the store a file unless it is there and intact.
func (run *repairRun) restore(ctx context.Context, tx *txn.Tx, at txn.Phase, path string, data []byte) error {
	intact, err := tx.Tree.Holds(ctx, path, data)
	if err == nil && !intact {
		tx.Write(at, path, data)
		tx.Record(func(*ledger.Commit) { run.repaired[path] = true })
	}
	return err
}

func (run *repairRun) restoreRepo(ctx context.Context, tx *txn.Tx, row *ledger.Repo) error {
	r, err := tx.Unpack(row)
	if err != nil {
		return err
	}
	path := row.Path
	errs := []error{
		run.restore(ctx, tx, txn.PhaseRoles, path.Role(metadata.TARGETS, r.Targets.Version), r.Targets.Data),
		run.restore(ctx, tx, txn.PhaseSnapshots, path.Role(metadata.SNAPSHOT, r.Snapshot.Version), r.Snapshot.Data),
		run.restore(ctx, tx, txn.PhaseTimestamps, path.Timestamp(), r.Timestamp.Data),
		run.restore(ctx, tx, txn.PhaseBundles, path.Bundle(), row.Bundle),
		run.deleteIfStored(ctx, tx, path.Role(metadata.ROOT, r.Root().Version+1)),
	}
	for _, root := range r.Row.Roots {
		if root.Anchor {
			errs = append(errs, run.restore(ctx, tx, txn.PhaseContent, path.Anchor(ledger.BlobOf(root.Data).SHA256), root.Data))
		}
		if root.Unchained {
			errs = append(errs, run.deleteIfStored(ctx, tx, path.Role(metadata.ROOT, root.Version)))
		} else {
			errs = append(errs, run.restore(ctx, tx, txn.PhaseRoots, path.Role(metadata.ROOT, root.Version), root.Data))
		}
	}
	if name, ok := path.PackageName(); ok {
		tx.Leave(ledger.WriteHints, ledger.Item{Name: name})
		errs = append(errs, run.restoreShards(ctx, tx, row, nil))
	}
	return errors.Join(errs...)
}

func (run *repairRun) deleteIfStored(ctx context.Context, tx *txn.Tx, path string) error {
	stored, err := tx.Tree.Exists(ctx, path)
	if stored {
		tx.Record(func(c *ledger.Commit) {
			c.Pending.Deletes, run.repaired[path] = append(c.Pending.Deletes, []string{path}), true
		})
	}
	return err
}

// restoreChannel covers the bins, the description and the catalog's targets.
func (run *repairRun) restoreChannel(ctx context.Context, tx *txn.Tx) error {
	bins, err := tx.Ledger.Bins(ctx, tx.Channel.Bins().Names())
	if err != nil {
		return err
	}
	err = parallel.Each(ctx, txn.Workers(), bins, func(_ context.Context, _ int, bin ledger.Bin) error { return run.restoreBin(ctx, tx, bin) })
	run.beyondRepair = nil
	for subdir, state := range tx.Channel.Subdirs {
		if err == nil {
			err = run.checkIndexes(ctx, tx, subdir, state)
		}
	}
	if len(run.repaired) > 0 {
		tx.Journal("reindex", fmt.Sprintf("%d files", len(run.repaired)))
	}
	return err
}

func (run *repairRun) restoreBin(ctx context.Context, tx *txn.Tx, bin ledger.Bin) error {
	file := layout.Top.Role(bin.Name, bin.Version)
	if err := run.restore(ctx, tx, txn.PhaseRoles, file, bin.Data); err != nil {
		return err
	}
	packed, err := tx.Tree.ReadUpTo(ctx, layout.Compressed(file), int64(2*len(bin.Data)))
	if err != nil {
		return err
	}
	if unpacked, _ := zst.Decompress(packed, int64(len(bin.Data))); !slices.Equal(unpacked, bin.Data) {
		err = run.restore(ctx, tx, txn.PhaseRoles, layout.Compressed(file), zst.CompressTightly(bin.Data))
	}
	if err != nil || bin.Name != tx.Channel.Bins().For(layout.DescriptionTarget) {
		return err
	}
	targets, err := txn.TargetsIn(bin.Data)
	if err != nil {
		return err
	}
	description := targets[layout.DescriptionTarget]
	return run.restore(ctx, tx, txn.PhaseContent, layout.Description(description.SHA256), description.Custom)
}

// checkIndexes has a subdir's indexes made anew if any of them is damaged.
func (run *repairRun) checkIndexes(ctx context.Context, tx *txn.Tx, subdir string, state *ledger.Subdir) error {
	damaged, err := index.Damaged(ctx, tx, subdir)
	for _, target := range damaged {
		state.Stale, run.repaired[target] = true, true
	}
	if err != nil || state.Patch.IsZero() {
		return err
	}
	_, err = tx.Tree.ReadBlob(ctx, txn.PatchPath(subdir, state.Patch), state.Patch)
	if txn.IsDamage(err) {
		run.beyondRepair = append(run.beyondRepair, fault.Verification.Errorf("the patch instructions of %s are lost; give them again with 'tufshard patch'", subdir))
		return nil
	}
	return err
}

// restoreRepodata finishes the signed files, then compares each repodata.json and run_exports.json with a fresh one.
func (run *repairRun) restoreRepodata(ctx context.Context) error {
	if err := release.FinishLocked(ctx, run.Publisher); err != nil || !run.Config.RepodataJSON || len(run.lost) > 0 {
		if txn.IsDamage(err) && len(run.lost) > 0 {
			return nil // reported by name
		}
		return err
	}
	tx, err := run.Read(ctx)
	if err != nil {
		return err
	}
	for subdir := range tx.Channel.Subdirs {
		err := index.WriteRepodata(ctx, tx, subdir, func(path, local string) (bool, error) {
			_, differs, err := tx.Tree.Compare(ctx, path, local)
			if differs {
				run.repaired[path] = true
			}
			return differs, err
		})
		if err != nil && !errors.Is(err, ledger.ErrStale) {
			return err
		}
	}
	if !run.Config.ChanneldataJSON {
		return nil
	}
	changed, err := index.WriteChanneldata(ctx, tx)
	if changed {
		run.repaired[layout.Channeldata] = true
	}
	if errors.Is(err, ledger.ErrStale) {
		return nil
	}
	return err
}
