package repair

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file verifies the tree from its root, for recover. Expiry is ignored,
// since a channel whose ledger is lost has often expired as well.

var errMissing = fault.Verification.Errorf("is missing")

// storedBundle returns nil if a repo has none that can be read.
func storedBundle(ctx context.Context, tx *txn.Tx, path layout.Repo) *bundle.Bundle {
	data, _ := tx.Tree.ReadStored(ctx, path.Bundle(), bundle.MaxSize)
	if b, err := bundle.Decode(data, bundle.MaxSize); err == nil {
		return &b
	}
	return nil
}

// looseFiles offers a repo's files in the store.
func looseFiles(tx *txn.Tx, repo layout.Repo) trust.Source {
	return func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		path := repo.Dir() + "/" + file.Name()
		switch data, err := tx.Tree.ReadStored(ctx, path, file.Limit); {
		case err != nil:
			return err
		case data == nil:
			return fmt.Errorf("%s %w", path, errMissing)
		default:
			return accept(data)
		}
	}
}

func roleIn[T metadata.Roles](role *role.Role[T]) subrepo.Role {
	return subrepo.Role{Version: role.Version, Expires: role.Expires, Data: role.Raw}
}

// firstRoot returns the oldest top-level root in the store that leads to the given one.
func firstRoot(ctx context.Context, tx *txn.Tx, root *trust.Root) []byte {
	chain, _ := trust.Ancestry(ctx, trust.LooseOnly(looseFiles(tx, layout.Top), func(err error) bool { return err != nil }), root)
	return chain[0].Raw
}

// surveyTop returns the top-level repo and all that its bins and targets list, and keeps the bins.
func (plan *recoveryPlan) surveyTop(ctx context.Context, root *role.Role[role.Root]) (*txn.Repo, map[string]subrepo.Target, error) {
	tx := plan.Tx
	// The given root decides. Older ones are only history, kept if they end at the same place.
	top, behind, err := survey(ctx, tx, plan.listing, layout.Top, root.Raw)
	if err != nil {
		return nil, nil, fmt.Errorf("the top-level repo: %w", err)
	}
	if whole, _, err := survey(ctx, tx, plan.listing, layout.Top, firstRoot(ctx, tx, root)); err == nil && slices.Equal(whole.Root().Data, top.Root().Data) {
		top = whole
	}
	plan.noteBehind(top, behind)
	targets, err := strict.ReadTopTargets(top.Targets.Data)
	if err = cmp.Or(err, plan.checkNamed(top, metadata.TARGETS, top.Targets.Version)); err != nil {
		return nil, nil, fault.Verification.Errorf("the top-level repo: %w", err)
	}
	listed := map[string]subrepo.Target{}
	err = parallel.Each(ctx, txn.Workers(), targets.Bins.Names(), func(_ context.Context, _ int, name string) error {
		bin, err := newest[role.Targets](ctx, tx, plan.listing, layout.Top, name, strict.Authority(targets.Registrar))
		if err != nil || bin == nil {
			return cmp.Or(err, fault.Verification.Errorf("the top-level repo has no %s that the key in its targets %d has signed", name, targets.Version))
		}
		files, err := txn.TargetsIn(bin.Raw)
		err = cmp.Or(err, plan.checkNamed(top, name, bin.Version))
		tx.Record(func(*ledger.Commit) {
			plan.treeBins = append(plan.treeBins, ledger.Bin{
				Name: name, Stamp: txn.StampOf(roleIn(bin)), Due: txn.DueAt(name, bin.Expires, tx.Config.Lifetimes.Online), Data: bin.Raw,
			})
			for path, target := range files {
				if targets.Bins.For(path) == name {
					listed[path] = target
				}
			}
		})
		return err
	})
	maps.Copy(listed, targets.Owned)
	return top, listed, err
}

// checkNamed fails if a repo's snapshot proves that a role had a later version than was found.
// One that no timestamp names yet may be from a publisher that was stopped.
func (plan *recoveryPlan) checkNamed(r *txn.Repo, name string, found int64) error {
	snapshot, err := role.Decode[role.Snapshot](r.Snapshot.Data)
	if err != nil {
		return err
	}
	named := snapshot.Signed.Meta[name+".json"]
	if named == nil || named.Version <= found {
		return nil
	}
	file := r.Row.Path.Role(name, named.Version)
	if timestamp, err := role.Decode[role.Timestamp](r.Timestamp.Data); err == nil && timestamp.Signed.Meta["snapshot.json"].Version < snapshot.Version {
		plan.differ(r.Row.Path, "%s is LOST, unless a publisher was stopped before it wrote that; version %d is taken", file, found)
		return nil
	}
	return fault.Verification.Errorf("%s was published, and is lost; copy it back from a mirror or a backup", file)
}

func blobOf(target subrepo.Target) ledger.Blob {
	return ledger.Blob{SHA256: target.SHA256, Size: target.Length}
}

// surveySubrepo verifies a sub-repo from the anchor with this hash.
func surveySubrepo(ctx context.Context, tx *txn.Tx, l Listing, path layout.Repo, want ledger.Blob) (r *txn.Repo, behind bool, err error) {
	anchor, err := tx.Tree.ReadBlob(ctx, path.Anchor(want.SHA256), want)
	if txn.IsDamage(err) {
		if b := storedBundle(ctx, tx, path); b != nil && ledger.BlobOf(b.Roots[0]) == want {
			anchor, err = b.Roots[0], nil
		}
		for root, unreadable := range Versions[role.Root](ctx, tx, l, path, metadata.ROOT, func(int64) bool { return err != nil }) {
			if unreadable == nil && ledger.BlobOf(root.Raw) == want {
				anchor, err = root.Raw, nil
			}
		}
	}
	if err == nil {
		r, behind, err = survey(ctx, tx, l, path, anchor)
	}
	if err != nil {
		return nil, false, err
	}
	first := &r.Row.Roots[0]
	chained, err := tx.Tree.Holds(ctx, path.Role(metadata.ROOT, first.Version), anchor)
	first.Anchor, first.Unchained = true, !chained && first.Version > 1
	return r, behind, err
}

// takeLaterAnchor finds a revocation that the bins no longer show: only an anchor is stored under its hash.
func takeLaterAnchor(ctx context.Context, tx *txn.Tx, r *txn.Repo) (moved bool, _ error) {
	for i := len(r.Roots) - 1; i > 0; i-- {
		if isAnchor, err := tx.Tree.Holds(ctx, r.Row.Path.Anchor(sha256.Sum256(r.Roots[i].Data)), r.Roots[i].Data); err != nil || isAnchor {
			r.Roots, r.Row.Roots[i].Anchor = r.Roots[i:], true
			r.Saved.Roots = r.Roots
			return true, err
		}
	}
	return false, nil
}

// entriesIn returns, by subdir, the files that a package's targets role lists.
func entriesIn(raw []byte) (map[string]ledger.Shard, error) {
	targets, err := txn.TargetsIn(raw)
	entries := map[string]ledger.Shard{}
	for path, target := range targets {
		if subdir, _, _ := strings.Cut(path, "/"); layout.CheckSubdir(subdir) == nil && path == layout.ShardTarget(subdir) {
			entries[subdir] = ledger.Shard{Subdir: subdir, File: blobOf(target), Source: blobOf(targets[layout.SourceTarget(subdir)])}
		}
	}
	return entries, err
}

// surveyShards fills in a package's shards, and returns its oddly named files.
func surveyShards(ctx context.Context, tx *txn.Tx, r *txn.Repo, entries map[string]ledger.Shard) (odd []ledger.FileKey, err error) {
	name, _ := r.Row.Path.PackageName()
	r.Row.Shards = nil
	for _, subdir := range slices.Sorted(maps.Keys(entries)) {
		entry := entries[subdir]
		source, err := describeShard(ctx, tx, &entry)
		if err != nil {
			return nil, err
		}
		for _, record := range source.Records {
			if record.Name() != name {
				return nil, fault.Verification.Errorf("its shard in %s holds a record of %s", subdir, record.Name())
			}
			if release.IsOdd(name, record.FileName()) {
				odd = append(odd, ledger.FileKey{Subdir: subdir, FileName: record.FileName()})
			}
		}
		r.Row.Shards = append(r.Row.Shards, entry)
	}
	return odd, nil
}

// describeShard completes an entry that has only its files, and returns the source.
func describeShard(ctx context.Context, tx *txn.Tx, entry *ledger.Shard) (shard.Shard, error) {
	published, err := tx.Tree.ReadShard(ctx, *entry)
	if err != nil {
		return shard.Shard{}, err
	}
	digest := sha256.Sum256(published.Marshal())
	entry.Records, entry.Depends, entry.SourceDigest = len(published.Records), published.DependencyNames(), digest
	if entry.Source.IsZero() {
		return published, nil
	}
	source, err := tx.Tree.ReadSource(ctx, *entry)
	entry.Digest, entry.SourceDigest = digest[:], sha256.Sum256(source.Marshal())
	return source, err
}
