package publish

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// ReindexOptions are the choices of Reindex.
type ReindexOptions struct {
	// Update limits the packages to these, each NAME or NAME/VERSION. A shard
	// holds every version, so the version selects nothing smaller.
	Update []string
	// From offers records for shards that are lost. Nothing is taken from it
	// that does not have the hash that the ledger recorded.
	From *ingest.Batch
}

// Repair lists the files that Reindex wrote again or deleted.
type Repair struct {
	Files []string `json:"files"`
}

// repairRun is the state of one Reindex.
type repairRun struct {
	*Publisher
	repaired map[string]bool
	// lost holds the packages that have a shard or source still to be found.
	lost map[string]bool
	// beyondRepair holds the errors of other files.
	beyondRepair []error
}

// Reindex makes the tree what the ledger says that it is, and writes only what differs.
func (p *Publisher) Reindex(ctx context.Context, options ReindexOptions) (Repair, error) {
	var repair Repair
	err := p.exclusively(ctx, func() (err error) {
		repair, err = p.reindex(ctx, options)
		return err
	})
	return repair, err
}

func (p *Publisher) reindex(ctx context.Context, options ReindexOptions) (Repair, error) {
	run := &repairRun{Publisher: p, repaired: map[string]bool{}, lost: map[string]bool{}}
	err := run.all(ctx, options)
	return Repair{slices.Sorted(maps.Keys(run.repaired))}, err
}

func (run *repairRun) all(ctx context.Context, options ReindexOptions) error {
	paths, err := run.selected(ctx, options.Update)
	if err != nil {
		return err
	}
	// Repairs overwrite, so nothing may be written before all is known not to be newer.
	err = run.eachPage(ctx, rehearsal, "checking", paths, func(s *step, row *ledger.Repo) error { return s.checkNoNewerWork(ctx, row) })
	if err == nil {
		err = run.step(ctx, rehearsal, func(s *step) error { return s.checkPendingNotAhead(ctx) })
	}
	if err == nil {
		err = run.eachPage(ctx, overruling, "repairing", paths, func(s *step, row *ledger.Repo) error { return run.restoreRepo(ctx, s, row) })
	}
	if err == nil {
		err = run.findLostShards(ctx, options.From)
	}
	if err == nil {
		err = run.step(ctx, overruling, func(s *step) error { return run.restoreChannel(ctx, s) })
	}
	if err == nil {
		err = run.restoreRepodata(ctx)
	}
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(run.lost)) {
		run.beyondRepair = append(run.beyondRepair, fault.Verification.Errorf(
			"records of %s are lost; give its repodata with 'tufshard reindex --from INPUT', or 'tufshard remove %[1]s' and publish it again", name))
	}
	return joinSome(run.beyondRepair)
}

// selected lists the packages to look at, then the catalog and the top-level repo.
func (run *repairRun) selected(ctx context.Context, update []string) (paths []layout.Repo, err error) {
	if len(update) == 0 {
		err = run.ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			if _, ok := row.Path.PackageName(); ok {
				paths = append(paths, row.Path)
			}
			return nil
		})
	}
	for _, text := range update {
		name, _, _ := strings.Cut(text, "/")
		rows, err := run.ledger.Repos(ctx, layout.Package(name))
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

// eachPage visits repos in parallel, a step for each page.
func (p *Publisher) eachPage(ctx context.Context, m mode, job string, paths []layout.Repo, visit func(*step, *ledger.Repo) error) error {
	done := 0
	for page := range slices.Chunk(paths, ledger.RepoPage) {
		err := p.step(ctx, m, func(s *step) error {
			rows, err := s.ledger.Repos(ctx, page...)
			if err != nil {
				return err
			}
			return inParallel(ctx, len(page), func(i int) error {
				if rows[page[i]] == nil {
					return fault.Input.Errorf("the ledger has no entry for %s; run 'tufshard recover'", page[i])
				}
				return visit(s, rows[page[i]])
			})
		})
		if err != nil {
			return err
		}
		done += len(page)
		p.progress(job, done, len(paths))
	}
	return nil
}

// checkNoNewerWork looks for a newer root even where the timestamp is the ledger's.
func (s *step) checkNoNewerWork(ctx context.Context, row *ledger.Repo) error {
	if err := s.checkNotAhead(ctx, row.Path, row); err != nil {
		return err
	}
	return s.checkNoNewerRoot(ctx, row)
}

// restore owes the store a file unless it is there and intact.
func (run *repairRun) restore(ctx context.Context, s *step, at stage, path string, data []byte) error {
	intact, err := s.holds(ctx, path, data)
	if err == nil && !intact {
		s.write(at, path, data)
		s.record(func(*ledger.Commit) { run.repaired[path] = true })
	}
	return err
}

func (run *repairRun) restoreRepo(ctx context.Context, s *step, row *ledger.Repo) error {
	r, err := s.unpack(row)
	if err != nil {
		return err
	}
	path := row.Path
	errs := []error{
		run.restore(ctx, s, stageRoles, path.Role(metadata.TARGETS, r.Targets.Version), r.Targets.Data),
		run.restore(ctx, s, stageSnapshots, path.Role(metadata.SNAPSHOT, r.Snapshot.Version), r.Snapshot.Data),
		run.restore(ctx, s, stageTimestamps, path.Timestamp(), r.Timestamp.Data),
		run.restore(ctx, s, stageBundles, path.Bundle(), row.Bundle),
		run.deleteStray(ctx, s, path.Role(metadata.ROOT, r.Root().Version+1)),
	}
	for _, root := range r.row.Roots {
		if root.Anchor {
			errs = append(errs, run.restore(ctx, s, stageContent, path.Anchor(ledger.BlobOf(root.Data).SHA256), root.Data))
		}
		if root.Unchained {
			errs = append(errs, run.deleteStray(ctx, s, path.Role(metadata.ROOT, root.Version)))
		} else {
			errs = append(errs, run.restore(ctx, s, stageRoots, path.Role(metadata.ROOT, root.Version), root.Data))
		}
	}
	if name, ok := path.PackageName(); ok {
		s.leave(ledger.WriteHints, ledger.Item{Name: name})
		errs = append(errs, run.restoreShards(ctx, s, row, nil))
	}
	return errors.Join(errs...)
}

func (run *repairRun) deleteStray(ctx context.Context, s *step, path string) error {
	stray, err := s.exists(ctx, path)
	if stray {
		s.record(func(c *ledger.Commit) {
			c.Pending.Deletes, run.repaired[path] = append(c.Pending.Deletes, []string{path}), true
		})
	}
	return err
}

// restoreChannel covers the bins, the description and the catalog's targets.
func (run *repairRun) restoreChannel(ctx context.Context, s *step) error {
	bins, err := s.ledger.Bins(ctx, s.bins().Names())
	if err != nil {
		return err
	}
	err = inParallel(ctx, len(bins), func(i int) error { return run.restoreBin(ctx, s, bins[i]) })
	run.beyondRepair = nil
	for subdir, state := range s.channel.Subdirs {
		if err == nil {
			err = run.checkIndexes(ctx, s, subdir, state)
		}
	}
	if len(run.repaired) > 0 {
		s.journal("reindex", fmt.Sprintf("%d files", len(run.repaired)))
	}
	return err
}

func (run *repairRun) restoreBin(ctx context.Context, s *step, bin ledger.Bin) error {
	file := layout.Top.Role(bin.Name, bin.Version)
	if err := run.restore(ctx, s, stageRoles, file, bin.Data); err != nil {
		return err
	}
	packed, err := s.readUpTo(ctx, layout.Compressed(file), int64(2*len(bin.Data)))
	if err != nil {
		return err
	}
	if unpacked, _ := zst.Decompress(packed, int64(len(bin.Data))); !slices.Equal(unpacked, bin.Data) {
		err = run.restore(ctx, s, stageRoles, layout.Compressed(file), zst.CompressTightly(bin.Data))
	}
	if err != nil || bin.Name != s.bins().For(layout.DescriptionTarget) {
		return err
	}
	targets, err := targetsIn(bin.Data)
	if err != nil {
		return err
	}
	description := targets[layout.DescriptionTarget]
	return run.restore(ctx, s, stageContent, layout.Description(description.SHA256), description.Custom)
}

// checkIndexes has a subdir's indexes made anew if any of them is damaged.
func (run *repairRun) checkIndexes(ctx context.Context, s *step, subdir string, state *ledger.Subdir) error {
	for target, file := range indexFiles(subdir, state) {
		for _, path := range []string{target, layout.Hashed(target, file.SHA256)} {
			if _, err := s.readBlob(ctx, path, file); isDamage(err) {
				state.Stale, run.repaired[target] = true, true
			} else if err != nil {
				return err
			}
		}
	}
	if state.Patch.IsZero() {
		return nil
	}
	_, err := s.readBlob(ctx, patchPath(subdir, state.Patch), state.Patch)
	if isDamage(err) {
		run.beyondRepair = append(run.beyondRepair, fault.Verification.Errorf("the patch instructions of %s are lost; give them again with 'tufshard patch'", subdir))
		return nil
	}
	return err
}

// restoreRepodata finishes the signed files, then compares each repodata.json with a fresh one.
func (run *repairRun) restoreRepodata(ctx context.Context) error {
	if err := run.finish(ctx); err != nil || !run.config.RepodataJSON || len(run.lost) > 0 {
		if isDamage(err) && len(run.lost) > 0 {
			return nil // reported by name
		}
		return err
	}
	s, err := run.reader(ctx)
	if err != nil {
		return err
	}
	for subdir := range s.channel.Subdirs {
		err := s.writeRepodata(ctx, subdir, func(path, local string) (bool, error) {
			file, err := os.Open(local)
			if err != nil {
				return false, err
			}
			want, err := hashAndClose(file)
			got, readErr := s.hashOf(ctx, path)
			if got != want {
				run.repaired[path] = true
			}
			return got != want, errors.Join(err, readErr)
		})
		if err != nil && !errors.Is(err, ledger.ErrStale) {
			return err
		}
	}
	return nil
}
