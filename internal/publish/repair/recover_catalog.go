package repair

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// The catalog is a second witness of each package's shards. It still shows what was
// released after someone has deleted the package's newer files.

// surveyCatalog reads each subdir's index, info, patches and notices.
func (plan *recoveryPlan) surveyCatalog(ctx context.Context) error {
	plan.subdirs, plan.indexes = map[string]*ledger.Subdir{}, map[string]shard.Index{}
	for name, state := range plan.Channel.Subdirs {
		plan.subdirs[name] = &ledger.Subdir{Extra: state.Extra, Patch: state.Patch, Notices: state.Notices, CreatedAt: state.CreatedAt}
	}
	row := plan.rows[layout.Catalog]
	if row == plan.known[layout.Catalog] {
		return nil
	}
	catalog, err := plan.Unpack(row)
	if err != nil {
		return err
	}
	targets, err := txn.TargetsIn(catalog.Targets.Data)
	for path, target := range targets {
		subdir, _, _ := strings.Cut(path, "/")
		if err != nil || layout.CheckSubdir(subdir) != nil || path != layout.Index(subdir) {
			continue
		}
		state := &ledger.Subdir{Patch: blobOf(targets[layout.PatchTarget(subdir)])}
		old := plan.subdirs[subdir]
		if old != nil && old.Patch != state.Patch {
			plan.differ(layout.Catalog, "the patch instructions of %s have changed", subdir)
		}
		plan.subdirs[subdir] = state
		err = plan.surveyIndex(ctx, path, target, subdir, state)
		if old != nil && !bytes.Equal(old.Notices, state.Notices) {
			plan.differ(layout.Catalog, "the notices have changed; see 'tufshard notice list' afterwards")
		}
	}
	return err
}

func (plan *recoveryPlan) surveyIndex(ctx context.Context, path string, target subrepo.Target, subdir string, state *ledger.Subdir) error {
	custom, err := role.CustomOf[role.IndexCustom](role.NewTarget(path, 0, target.SHA256, target.Custom))
	if err == nil {
		state.CreatedAt, err = time.Parse(time.RFC3339, custom.CreatedAt)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if _, err := notices.Decode(custom.Notices); err != nil {
		plan.differ(layout.Catalog, "its notices are left out: %v", err)
	} else if subdir == layout.Noarch {
		state.Notices = custom.Notices
	}
	data, err := plan.Tree.ReadBlob(ctx, layout.Hashed(path, target.SHA256), blobOf(target))
	if txn.IsDamage(err) {
		data, err = plan.Tree.ReadBlob(ctx, path, blobOf(target))
	}
	if txn.IsDamage(err) {
		plan.differ(layout.Catalog, "its index of %s is lost, and with it the subdir's info; no package there can be compared with it", subdir)
		return nil
	} else if err != nil {
		return err
	}
	index, err := shard.DecodeIndex(data)
	plan.indexes[subdir], state.Extra = index, index.Info.Extra
	return err
}

// catalogShards returns, by subdir, the shard that the catalog gives a package, or zero.
func (plan *recoveryPlan) catalogShards(name string) map[string]ledger.Blob {
	if shards, left := plan.Channel.Unrecovered[name]; left { // the catalog has been signed without it since
		return shards
	}
	shards := map[string]ledger.Blob{}
	for subdir, index := range plan.indexes {
		shards[subdir] = ledger.Blob{SHA256: repodata.Entry(index, name).SHA256}
	}
	return shards
}

// heedCatalog gives a package the catalog's shards where those are the newer. It says how the two differ, if they do.
func (plan *recoveryPlan) heedCatalog(ctx context.Context, r *txn.Repo, entries map[string]ledger.Shard) (differs string, changed bool, err error) {
	name, _ := r.Row.Path.PackageName()
	inCatalog := plan.catalogShards(name)
	for _, subdir := range slices.Sorted(maps.Keys(inCatalog)) {
		listed := inCatalog[subdir].SHA256
		if listed == entries[subdir].File.SHA256 {
			continue
		}
		before, err := plan.signedBefore(ctx, r, subdir, listed)
		if err != nil {
			return "", false, err
		}
		data, err := plan.Tree.ReadUpTo(ctx, layout.Shard(subdir, listed), record.MaxShardFile)
		theirs := ledger.Shard{Subdir: subdir, File: ledger.BlobOf(data)}
		switch usable := listed == [32]byte{} || theirs.File.SHA256 == listed; {
		case err != nil:
			return "", false, err
		case before:
			differs += fmt.Sprintf("; in %s its own newer release is taken, which the catalog lacks", subdir)
		case r.Row.Owned:
			return "", false, fault.Verification.Errorf("the catalog shows a later release in %s than its files do; copy them back from a mirror or its owner", subdir)
		case !usable:
			return "", false, fault.Verification.Errorf("the catalog shows a later release in %s than its files do, and %s is %w", subdir, layout.Shard(subdir, listed), txn.ErrDamaged)
		default:
			own := &ledger.Repo{Shards: []ledger.Shard{entries[subdir]}}
			if entries[subdir], changed = theirs, true; listed == [32]byte{} {
				delete(entries, subdir)
			}
			differs += fmt.Sprintf("; in %s its files were set back, so the catalog's later records are taken, as patched and without any that were deprecated%s",
				subdir, plan.fileChanges(ctx, own, &ledger.Repo{Shards: []ledger.Shard{entries[subdir]}}))
		}
	}
	return strings.TrimPrefix(differs, "; "), changed, nil
}

// signedBefore reports whether the catalog's shard, or its lack of one, is an earlier state of the package.
// A publisher that was stopped leaves that behind, and only for a release that came after the index.
func (plan *recoveryPlan) signedBefore(ctx context.Context, r *txn.Repo, subdir string, listed [32]byte) (bool, error) {
	created := cmp.Or(plan.subdirs[subdir], &ledger.Subdir{}).CreatedAt
	// The setting may have been raised since, and the catalog shows what it was at most.
	lifetime := min(plan.Config.Lifetimes.Online.Duration, plan.rows[layout.Catalog].Targets.Time().Sub(created)+time.Second)
	if signedBy := r.Targets.Expires.Add(2*time.Second - lifetime); !r.Row.Owned && signedBy.Before(created) {
		return false, nil
	}
	if name, _ := r.Row.Path.PackageName(); plan.Channel.Unrecovered[name] != nil {
		return false, nil
	}
	hadShard := listed == [32]byte{} && plan.wasDropped(ctx, r, subdir)
	for earlier, err := range Versions[role.Targets](ctx, plan.Tx, plan.listing, r.Row.Path, metadata.TARGETS, func(version int64) bool { return version < r.Targets.Version }) {
		if err != nil {
			return false, err
		}
		if entries, _ := entriesIn(earlier.Raw); entries[subdir].File.SHA256 == listed && slices.ContainsFunc(r.Roots, func(known subrepo.Role) bool {
			root, err := role.Decode[role.Root](known.Data)
			return err == nil && earlier.Verify(role.AuthorityOf(root.Signed, metadata.TARGETS)) == nil
		}) {
			return true, nil
		}
	}
	return listed == [32]byte{} && !hadShard, nil
}

// wasDropped reports whether the catalog's weekly file says that a name has left a subdir.
func (plan *recoveryPlan) wasDropped(ctx context.Context, r *txn.Repo, subdir string) bool {
	catalog, err := plan.Unpack(plan.rows[layout.Catalog])
	if err != nil {
		return false
	}
	targets, _ := txn.TargetsIn(catalog.Targets.Data)
	weekly := targets[layout.WeeklyIndex(subdir)]
	data, _ := plan.Tree.ReadBlob(ctx, layout.Hashed(layout.WeeklyIndex(subdir), weekly.SHA256), blobOf(weekly))
	update, _ := shard.DecodeIndex(data)
	name, _ := r.Row.Path.PackageName()
	return slices.Contains(update.Shards, shard.Entry{Name: name, Gone: true})
}

// rebuildShards finds, in the tree's repodata.json, the records of shards that are lost. It knows them by their hashes.
func (plan *recoveryPlan) rebuildShards(ctx context.Context, names map[string]bool) error {
	for subdir := range plan.subdirs {
		err := searchRepodata(ctx, plan.Store, subdir, names, func(packages []ingest.Package) error {
			for _, pkg := range packages {
				data, blob := release.Compressed(pkg.Shards[subdir].Marshal())
				plan.rebuilt[layout.Shard(subdir, blob.SHA256)] = data
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if plan.Tree.Unwritten == nil {
		plan.Tree.Unwritten = map[string][]byte{}
	}
	maps.Copy(plan.Tree.Unwritten, plan.rebuilt)
	return nil
}
