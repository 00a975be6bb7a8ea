package repair

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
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
	var rebuilt []store.File
	for _, row := range plan.rows {
		for _, entry := range row.Shards {
			if path := layout.Shard(entry.Subdir, entry.File.SHA256); plan.rebuilt[path] != nil {
				rebuilt = append(rebuilt, store.File{Path: path, Data: plan.rebuilt[path]})
			}
		}
	}
	if err := plan.Store.Write(ctx, [][]store.File{rebuilt}, nil); err != nil {
		return err
	}
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(plan.rows)), func(path layout.Repo) bool {
		return path == layout.Top || path == layout.Catalog
	})
	err := txn.InPages(plan.Publisher, "adopting", paths, ledger.RepoPage, func(page []layout.Repo) error {
		return plan.commitOnce(ctx, func(tx *txn.Tx) error {
			return parallel.Each(ctx, txn.Workers(), page, func(_ context.Context, _ int, path layout.Repo) error { return plan.adoptSubrepo(ctx, tx, path) })
		})
	})
	if err != nil {
		return err
	}
	if err := plan.commitOnce(ctx, func(tx *txn.Tx) error { return plan.adoptBins(ctx, tx) }); err != nil {
		return err
	}
	return plan.commitOnce(ctx, func(tx *txn.Tx) error { return plan.adoptChannel(ctx, tx) })
}

// commitOnce does not try again: what another publisher did meanwhile was not in the plan.
func (plan *recoveryPlan) commitOnce(ctx context.Context, do func(*txn.Tx) error) error {
	tx := plan.Begin(txn.Overruling, plan.Channel)
	if err := do(tx); err != nil {
		return err
	}
	return tx.CarryOut(ctx)
}

// settlePending keeps the shards and archives that the old ledger still owed
// the store, and drops the rest, which could take the tree back.
func (plan *recoveryPlan) settlePending(ctx context.Context) error {
	pending, err := plan.Ledger.Pending(ctx, plan.Channel.Revision)
	if err != nil || pending.Empty() {
		return err
	}
	stale := plan.CheckPendingNotAhead(ctx) != nil
	pending.Deletes = nil
	pending.Writes = slices.DeleteFunc(pending.Writes, func(w ledger.Write) bool {
		return !layout.ContentAddressed(w.Path) && (stale || w.Spooled == "" && !layout.IsAttestations(w.Path))
	})
	if err := plan.Begin(txn.Overruling, plan.Channel).Flush(ctx, pending); err != nil {
		return err
	}
	return plan.Ledger.ClearPending(ctx, plan.Channel.Revision)
}

// advance has a role's next version land beyond all that is known of it.
func (plan *recoveryPlan) advance(path layout.Repo, name string, role, saved *subrepo.Role) {
	role.Version = max(role.Version, plan.highest[path][name]) + layout.VersionMargin - 1
	saved.Data = nil // every file in the tree is retired at the end
}

// canAdvance notes the secrets that a repo needs and that are revoked, or not on this host.
func (plan *recoveryPlan) canAdvance(ctx context.Context, r *txn.Repo, needs ...keys.Role) bool {
	able := true
	for _, role := range keyring.Roles {
		if id := r.Row.Secrets.Of(role); !r.Row.Owned && slices.Contains(plan.revoked, *id) {
			*id = LostSecret // as in a state that is kept from an outdated ledger
		}
		if *r.Row.Secrets.Of(role) != "" && !r.HasSecret(ctx, role) {
			able = able && !slices.Contains(needs, role)
			plan.Record(func(*ledger.Commit) { plan.lostSecrets[role] = true })
		}
	}
	return able
}

func (plan *recoveryPlan) adoptSubrepo(ctx context.Context, tx *txn.Tx, path layout.Repo) error {
	r, err := tx.Unpack(plan.rows[path])
	if err != nil {
		return err
	}
	if plan.canAdvance(ctx, r, keys.Freshness) {
		want := txn.Roles{Snapshot: true, Targets: !r.Row.Owned && plan.canAdvance(ctx, r, keys.Content)}
		if want.Targets {
			plan.advance(path, metadata.TARGETS, &r.Targets, &r.Saved.Targets)
		}
		plan.advance(path, metadata.SNAPSHOT, &r.Snapshot, &r.Saved.Snapshot)
		plan.advance(path, metadata.TIMESTAMP, &r.Timestamp, &r.Saved.Timestamp)
		var targets map[string]subrepo.Target
		if plan.resign[path] {
			targets, err = release.ShardTargets(r.Row.Shards)
		}
		if err = cmp.Or(err, r.Sign(ctx, want, targets)); err != nil {
			return fmt.Errorf("signing %s: %w", path, err)
		}
	} else {
		r.Row.Floors = plan.floors(path)
	}
	if len(plan.listing[path]) == 0 { // a revocation may have deleted it, with later roots
		r.Row.Floors = plan.floors(path)
		r.Row.Floors[metadata.ROOT] = plan.Channel.Floor
	}
	r.Save()
	return nil
}

// floors keeps the margin for a repo that cannot be signed yet.
func (plan *recoveryPlan) floors(path layout.Repo) map[string]int64 {
	floors := map[string]int64{}
	for _, name := range []string{metadata.TARGETS, metadata.SNAPSHOT, metadata.TIMESTAMP} {
		floors[name] = max(plan.highest[path][name], plan.highest[path][metadata.SNAPSHOT]) + layout.VersionMargin - 1
	}
	return floors
}

// Restart gives a name a new anchor and no records, well above the highest version that it is known to have had.
func Restart(ctx context.Context, tx *txn.Tx, path layout.Repo, highest int64) error {
	r, floor := tx.NewRepo(path), highest+layout.VersionMargin-1
	r.Row.Floors = map[string]int64{metadata.ROOT: floor, metadata.TARGETS: floor, metadata.SNAPSHOT: floor, metadata.TIMESTAMP: floor + tx.Now.Unix()}
	return r.SignRelease(ctx, map[string]subrepo.Target{})
}

func (plan *recoveryPlan) adoptChannel(ctx context.Context, tx *txn.Tx) error {
	// The indexes are made afresh, so what the old ledger meant to do to them is void.
	if _, _, err := tx.TakeTasks(ctx, ledger.UpdateIndexes, txn.AllTasks); err != nil {
		return err
	}
	tx.Channel.Secrets = plan.rows[layout.Top].Secrets
	tx.Channel.Secrets.Content = plan.rows[layout.Catalog].Secrets.Content
	for _, role := range keyring.Roles {
		if id := tx.Channel.Secrets.Of(role); slices.Contains(plan.revoked, *id) {
			*id = LostSecret
		}
	}
	tx.Channel.Subdirs, tx.Channel.Description = plan.subdirs, ledger.Blob{}
	for _, state := range plan.subdirs {
		state.ChangesSince = slices.MaxFunc([]time.Time{state.CreatedAt, tx.Now}, time.Time.Compare)
	}
	tx.Commit.OddFiles = plan.odd
	// Secrets and keys have IDs of one form, and either list keeps them from coming back.
	tx.Channel.RevokedSecrets = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(plan.revoked))), func(id string) bool { return slices.Contains(tx.Channel.RevokedKeys, id) })
	for _, name := range plan.restart {
		path := layout.Package(name)
		if err := Restart(ctx, tx, path, slices.Max(append(slices.Collect(maps.Values(plan.highest[path])), tx.Channel.Floor))); err != nil {
			return err
		}
	}
	unrecovered := map[string]map[string]ledger.Blob{}
	for _, name := range plan.unrecovered {
		unrecovered[name] = plan.catalogShards(name)
	}
	if tx.Channel.Unrecovered = nil; len(unrecovered) > 0 {
		tx.Channel.Unrecovered = unrecovered
	}
	for _, path := range slices.Sorted(maps.Keys(plan.rows)) {
		if err := plan.listAfresh(tx, plan.rows[path]); err != nil {
			return err
		}
	}
	if err := plan.adoptSubrepo(ctx, tx, layout.Catalog); err != nil {
		return err
	}
	if err := plan.adoptTop(ctx, tx); err != nil {
		return err
	}
	if err := plan.deleteUnfinished(ctx, tx); err != nil {
		return err
	}
	plan.retireTheRest(tx)
	tx.Journal("recover", fmt.Sprintf("adopted %d repos from the tree", len(plan.rows)))
	return nil
}

// listAfresh has the bins and the indexes list a sub-repo afresh.
func (plan *recoveryPlan) listAfresh(tx *txn.Tx, row *ledger.Repo) error {
	if row.Path == layout.Top {
		return nil
	}
	r, err := tx.Unpack(row)
	if err != nil {
		return err
	}
	r.ListInBin()
	name, _ := row.Path.PackageName()
	for _, entry := range row.Shards {
		tx.Leave(ledger.UpdateIndexes, ledger.Item{Name: name, Subdir: entry.Subdir, File: entry.File})
	}
	return nil
}

// adoptBins takes the tree's bins, unless the ledger's top-level repo is kept.
// Their versions are advanced here, and their files follow in adoptTop.
func (plan *recoveryPlan) adoptBins(ctx context.Context, tx *txn.Tx) error {
	top, err := tx.Unpack(plan.rows[layout.Top])
	if err != nil {
		return err
	}
	targets, err := role.Decode[role.Targets](top.Targets.Data)
	if err != nil {
		return err
	}
	succinct := targets.Signed.Delegations.SuccinctRoles
	tx.Channel.BinPrefix, tx.Channel.BinCount = succinct.NamePrefix, 1<<succinct.BitLength
	known, err := tx.Ledger.Bins(ctx, tx.Channel.Bins().Names())
	if err != nil {
		return err
	}
	for _, bin := range slices.Concat(known, plan.treeBins) {
		plan.highest.raise(layout.Top, bin.Name, bin.Version)
	}
	tx.Commit.DropBins, tx.Commit.Bins = true, plan.treeBins
	if plan.keepsTop {
		tx.Commit.Bins = known
	}
	if plan.canAdvance(ctx, top, keys.Freshness, keys.Registrar) {
		for i, bin := range tx.Commit.Bins {
			tx.Commit.Bins[i].Version = plan.highest[layout.Top][bin.Name] + layout.VersionMargin - 1
		}
	}
	return nil
}

// adoptTop signs every bin anew. Without the secrets for that, the new anchors
// wait for the rotation that must follow.
func (plan *recoveryPlan) adoptTop(ctx context.Context, tx *txn.Tx) error {
	top, err := tx.Unpack(plan.rows[layout.Top])
	if err != nil {
		return err
	}
	if !plan.canAdvance(ctx, top, keys.Freshness, keys.Registrar) {
		top.Save()
		return nil
	}
	changes, err := index.WaitingForBins(ctx, tx)
	if err != nil {
		return err
	}
	plan.advance(layout.Top, metadata.SNAPSHOT, &top.Snapshot, &top.Saved.Snapshot)
	plan.advance(layout.Top, metadata.TIMESTAMP, &top.Timestamp, &top.Saved.Timestamp)
	return index.SignTop(ctx, tx, top, index.WithEveryBin(tx, changes), txn.Roles{})
}

// deleteUnfinished clears a new sub-repo that a crash left without its timestamp.
// Nothing has ever named its files, and they would block the name.
func (plan *recoveryPlan) deleteUnfinished(ctx context.Context, tx *txn.Tx) error {
	var unfinished []string
	for _, file := range plan.firstRoles {
		path, _ := layout.RepoOfFile(file)
		if name, _ := path.PackageName(); plan.rows[path] != nil || slices.Contains(plan.unrecovered, name) {
			continue
		}
		if named, err := tx.Tree.Exists(ctx, path.Timestamp()); err != nil {
			return err
		} else if !named {
			unfinished = append(unfinished, file)
		}
	}
	if len(unfinished) > 0 {
		tx.Commit.Pending.Deletes = append(tx.Commit.Pending.Deletes, unfinished)
	}
	return nil
}

// retireTheRest lets gc collect what the lost ledger had retired. It offers every
// file that could be; gc spares those that are still named.
func (plan *recoveryPlan) retireTheRest(tx *txn.Tx) {
	if len(plan.unrecovered) > 0 {
		return // some of it is theirs
	}
	inUse := map[string]bool{}
	for _, row := range plan.rows {
		for _, entry := range row.Shards {
			inUse[layout.Shard(entry.Subdir, entry.File.SHA256)] = true
		}
	}
	for _, file := range plan.immutable {
		if path, _ := layout.RepoOfFile(file); !inUse[file] {
			tx.Retire(path, file)
		}
	}
}
