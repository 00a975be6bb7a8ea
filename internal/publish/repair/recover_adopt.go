package publish

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// adopt commits the packages page by page, and the catalog and the top-level
// repo last. Until then every other command finds the tree ahead, and refuses.
func (plan *recoveryPlan) adopt(ctx context.Context) error {
	if err := plan.settlePending(ctx); err != nil {
		return err
	}
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(plan.rows)), func(path layout.Repo) bool {
		return path == layout.Top || path == layout.Catalog
	})
	done := 0
	for page := range slices.Chunk(paths, ledger.RepoPage) {
		err := plan.commitStep(ctx, func(s *step) error {
			return inParallel(ctx, len(page), func(i int) error { return plan.adoptSubrepo(ctx, s, page[i]) })
		})
		if err != nil {
			return err
		}
		done += len(page)
		plan.progress("adopting", done, len(paths))
	}
	if err := plan.commitStep(ctx, func(s *step) error { return plan.adoptBins(ctx, s) }); err != nil {
		return err
	}
	return plan.commitStep(ctx, func(s *step) error { return plan.adoptChannel(ctx, s) })
}

// commitStep does not try again: what another publisher did meanwhile was not in the plan.
func (plan *recoveryPlan) commitStep(ctx context.Context, do func(*step) error) error {
	s := plan.newStep(overruling, plan.channel)
	if err := do(s); err != nil {
		return err
	}
	return s.carryOut(ctx)
}

// settlePending keeps the shards and archives that the old ledger still owed
// the store, and drops the rest, which could take the tree back.
func (plan *recoveryPlan) settlePending(ctx context.Context) error {
	pending, err := plan.ledger.Pending(ctx, plan.channel.Revision)
	if err != nil || pending.Empty() {
		return err
	}
	stale := plan.checkPendingNotAhead(ctx) != nil
	pending.Deletes = nil
	pending.Writes = slices.DeleteFunc(pending.Writes, func(w ledger.Write) bool {
		return !layout.ContentAddressed(w.Path) && (stale || w.Spooled == "")
	})
	if err := plan.newStep(overruling, plan.channel).flush(ctx, pending); err != nil {
		return err
	}
	return plan.ledger.ClearPending(ctx, plan.channel.Revision)
}

// advance has a role's next version land beyond all that is known of it.
func (plan *recoveryPlan) advance(path layout.Repo, name string, role, saved *subrepo.Role) {
	role.Version = max(role.Version, plan.highest[path][name]) + VersionMargin - 1
	saved.Data = nil // every file in the tree is retired at the end
}

// canAdvance notes the secrets that a repo needs and this host lacks.
func (plan *recoveryPlan) canAdvance(ctx context.Context, r *repo, needs ...keys.Role) bool {
	able := true
	for _, role := range keyring.Roles {
		if *r.row.Secrets.Of(role) != "" && !plan.hasSecret(ctx, r, role) {
			able = able && !slices.Contains(needs, role)
			plan.record(func(*ledger.Commit) { plan.lostSecrets[role] = true })
		}
	}
	return able
}

func (plan *recoveryPlan) adoptSubrepo(ctx context.Context, s *step, path layout.Repo) error {
	r, err := s.unpack(plan.rows[path])
	if err != nil {
		return err
	}
	if plan.canAdvance(ctx, r, keys.Freshness) {
		want := signing{roles: roles{snapshot: true, targets: !r.row.Owned && plan.canAdvance(ctx, r, keys.Content)}}
		if want.targets {
			plan.advance(path, metadata.TARGETS, &r.Targets, &r.saved.Targets)
		}
		plan.advance(path, metadata.SNAPSHOT, &r.Snapshot, &r.saved.Snapshot)
		plan.advance(path, metadata.TIMESTAMP, &r.Timestamp, &r.saved.Timestamp)
		if err := s.signSubrepo(ctx, r, want); err != nil {
			return fmt.Errorf("signing %s: %w", path, err)
		}
	}
	s.save(r)
	return nil
}

func (plan *recoveryPlan) adoptChannel(ctx context.Context, s *step) error {
	// The indexes are made afresh, so what the old ledger meant to do to them is void.
	if _, err := s.takeTasks(ctx, ledger.UpdateIndexes, allTasks); err != nil {
		return err
	}
	s.channel.Secrets = plan.rows[layout.Top].Secrets
	s.channel.Secrets.Content = plan.rows[layout.Catalog].Secrets.Content
	s.channel.Subdirs, s.channel.Description = plan.subdirs, ledger.Blob{}
	for _, state := range plan.subdirs {
		state.ChangesSince = later(s.now, state.CreatedAt)
	}
	s.commit.OddFiles = plan.odd
	for _, path := range slices.Sorted(maps.Keys(plan.rows)) {
		if err := plan.leaveListings(s, plan.rows[path]); err != nil {
			return err
		}
	}
	if err := plan.adoptSubrepo(ctx, s, layout.Catalog); err != nil {
		return err
	}
	if err := plan.adoptTop(ctx, s); err != nil {
		return err
	}
	if err := plan.deleteUnfinished(ctx, s); err != nil {
		return err
	}
	plan.retireTheRest(s)
	s.journal("recover", fmt.Sprintf("adopted %d repos from the tree", len(plan.rows)))
	return nil
}

// leaveListings has the bins and the indexes list a sub-repo afresh.
func (plan *recoveryPlan) leaveListings(s *step, row *ledger.Repo) error {
	if row.Path == layout.Top {
		return nil
	}
	r, err := s.unpack(row)
	if err != nil {
		return err
	}
	s.leave(ledger.SignAnchors, ledger.Item{Name: string(row.Path), File: ledger.BlobOf(r.Roots[0].Data)})
	name, _ := row.Path.PackageName()
	for _, entry := range row.Shards {
		s.leave(ledger.UpdateIndexes, ledger.Item{Name: name, Subdir: entry.Subdir, File: entry.File})
	}
	return nil
}

// adoptBins takes the tree's bins, unless the ledger's top-level repo is kept.
// Their versions are advanced here, and their files follow in adoptTop.
func (plan *recoveryPlan) adoptBins(ctx context.Context, s *step) error {
	top, err := s.unpack(plan.rows[layout.Top])
	if err != nil {
		return err
	}
	targets, err := role.Decode[role.Targets](top.Targets.Data)
	if err != nil {
		return err
	}
	succinct := targets.Signed.Delegations.SuccinctRoles
	s.channel.BinPrefix, s.channel.BinCount = succinct.NamePrefix, 1<<succinct.BitLength
	known, err := s.ledger.Bins(ctx, s.bins().Names())
	if err != nil {
		return err
	}
	for _, bin := range slices.Concat(known, plan.treeBins) {
		plan.highest.raise(layout.Top, bin.Name, bin.Version)
	}
	s.commit.DropBins, s.commit.Bins = true, plan.treeBins
	if plan.keepsTop {
		s.commit.Bins = known
	}
	if plan.canAdvance(ctx, top, keys.Freshness, keys.Registrar) {
		for i, bin := range s.commit.Bins {
			s.commit.Bins[i].Version = plan.highest[layout.Top][bin.Name] + VersionMargin - 1
		}
	}
	return nil
}

// adoptTop signs every bin anew. Without the secrets for that, the new anchors
// wait for the rotation that must follow.
func (plan *recoveryPlan) adoptTop(ctx context.Context, s *step) error {
	top, err := s.unpack(plan.rows[layout.Top])
	if err != nil {
		return err
	}
	if !plan.canAdvance(ctx, top, keys.Freshness, keys.Registrar) {
		s.save(top)
		return nil
	}
	changes, err := s.waitingForBins(ctx)
	if err != nil {
		return err
	}
	plan.advance(layout.Top, metadata.SNAPSHOT, &top.Snapshot, &top.saved.Snapshot)
	plan.advance(layout.Top, metadata.TIMESTAMP, &top.Timestamp, &top.saved.Timestamp)
	return s.signTop(ctx, top, s.withEveryBin(changes), signing{})
}

// deleteUnfinished clears a new sub-repo that a crash left without its timestamp.
// Nothing has ever named its files, and they would block the name.
func (plan *recoveryPlan) deleteUnfinished(ctx context.Context, s *step) error {
	var unfinished []string
	for _, file := range plan.firstRoles {
		path, _ := layout.RepoOfFile(file)
		if plan.rows[path] != nil {
			continue
		}
		if named, err := s.exists(ctx, path.Timestamp()); err != nil {
			return err
		} else if !named {
			unfinished = append(unfinished, file)
		}
	}
	if len(unfinished) > 0 {
		s.commit.Pending.Deletes = append(s.commit.Pending.Deletes, unfinished)
	}
	return nil
}

// retireTheRest lets gc collect what the lost ledger had retired. It offers every
// file that could be; gc spares those that are still named.
func (plan *recoveryPlan) retireTheRest(s *step) {
	inUse := map[string]bool{}
	for _, row := range plan.rows {
		for _, entry := range row.Shards {
			inUse[layout.Shard(entry.Subdir, entry.File.SHA256)] = true
		}
	}
	for _, file := range plan.immutable {
		if path, _ := layout.RepoOfFile(file); !inUse[file] {
			s.retire(path, file)
		}
	}
}
