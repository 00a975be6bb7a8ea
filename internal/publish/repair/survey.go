package repair

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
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

// allowForDamage lets a bundle stand in for a damaged file, but not for a store that
// cannot be read, which could be hiding something newer.
func allowForDamage(file trust.File, failure error, replaced bool) error {
	switch {
	case replaced && errors.Is(failure, fault.Verification):
		return nil
	case file.Role == metadata.ROOT && errors.Is(failure, errMissing):
		return trust.ErrEndOfChain
	}
	return failure
}

func roleIn[T metadata.Roles](role *role.Role[T]) subrepo.Role {
	return subrepo.Role{Version: role.Version, Expires: role.Expires, Data: role.Raw}
}

// verifyRepo follows a repo in the store from a trusted root.
func verifyRepo(ctx context.Context, tx *txn.Tx, path layout.Repo, from []byte) (*txn.Repo, *trust.Repo, error) {
	source, r := trust.LooseFirst(looseFiles(tx, path), storedBundle(ctx, tx, path), allowForDamage), tx.NewRepo(path)
	roots, err := trust.Roots(ctx, source, trust.Config{Name: r.Name, Root: from})
	if err != nil {
		return nil, nil, err
	}
	for _, root := range roots {
		r.Roots = append(r.Roots, roleIn(root))
		r.Row.Roots = append(r.Row.Roots, ledger.Root{Stamp: txn.StampOf(r.Root()), Data: root.Raw})
	}
	verified, err := trust.Refresh(ctx, source, trust.Config{Name: r.Name, Root: r.Root().Data})
	if err != nil {
		return nil, nil, err
	}
	r.Targets, r.Snapshot, r.Timestamp = roleIn(verified.Targets), roleIn(verified.Snapshot), roleIn(verified.Timestamp)
	r.Saved = r.Repo
	return r, verified, nil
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
	top, verified, err := verifyRepo(ctx, tx, layout.Top, root.Raw)
	if err != nil {
		return nil, nil, fmt.Errorf("the top-level repo: %w", err)
	}
	if whole, _, err := verifyRepo(ctx, tx, layout.Top, firstRoot(ctx, tx, root)); err == nil && slices.Equal(whole.Root().Data, top.Root().Data) {
		top = whole
	}
	delegations := verified.Targets.Signed.Delegations
	if delegations == nil || delegations.SuccinctRoles == nil {
		return nil, nil, fault.Verification.Errorf("the top-level targets role delegates to no bins")
	}
	names, listed := delegations.SuccinctRoles.GetRoles(), map[string]subrepo.Target{}
	err = parallel.Each(ctx, txn.Workers(), names, func(_ context.Context, _ int, name string) error {
		bin, err := verified.Delegated(ctx, looseFiles(tx, layout.Top), verified.Targets, name)
		if err != nil {
			return fmt.Errorf("the top-level repo: %w", err)
		}
		targets, err := txn.TargetsIn(bin.Raw)
		tx.Record(func(*ledger.Commit) {
			plan.treeBins = append(plan.treeBins, ledger.Bin{
				Name: name, Stamp: txn.StampOf(roleIn(bin)), Due: txn.DueAt(name, bin.Expires, tx.Config.Lifetimes.Online), Data: bin.Raw,
			})
			for path, target := range targets {
				if delegations.SuccinctRoles.GetRolesForTarget(path)[0].Name == name {
					listed[path] = target
				}
			}
		})
		return err
	})
	owned, ownedErr := txn.TargetsIn(top.Targets.Data)
	maps.Copy(listed, owned)
	return top, listed, errors.Join(err, ownedErr)
}

func blobOf(target subrepo.Target) ledger.Blob {
	return ledger.Blob{SHA256: target.SHA256, Size: target.Length}
}

// surveySubrepo verifies a sub-repo from the anchor with this hash.
func surveySubrepo(ctx context.Context, tx *txn.Tx, path layout.Repo, want ledger.Blob) (*txn.Repo, error) {
	anchor, err := tx.Tree.ReadBlob(ctx, path.Anchor(want.SHA256), want)
	if txn.IsDamage(err) {
		if b := storedBundle(ctx, tx, path); b != nil && ledger.BlobOf(b.Roots[0]) == want {
			anchor, err = b.Roots[0], nil
		}
	}
	if err != nil {
		return nil, err
	}
	r, _, err := verifyRepo(ctx, tx, path, anchor)
	if err != nil {
		return nil, err
	}
	first := &r.Row.Roots[0]
	chained, err := tx.Tree.Holds(ctx, path.Role(metadata.ROOT, first.Version), anchor)
	first.Anchor, first.Unchained = true, !chained && first.Version > 1
	return r, err
}

// surveyShards fills in a package's shards, and returns its oddly named files.
func surveyShards(ctx context.Context, tx *txn.Tx, r *txn.Repo) (odd []ledger.FileKey, err error) {
	name, _ := r.Row.Path.PackageName()
	targets, err := txn.TargetsIn(r.Targets.Data)
	if err != nil {
		return nil, err
	}
	for _, path := range slices.Sorted(maps.Keys(targets)) {
		subdir, _, _ := strings.Cut(path, "/")
		if layout.CheckSubdir(subdir) != nil || path != layout.ShardTarget(subdir) {
			continue
		}
		entry := ledger.Shard{Subdir: subdir, File: blobOf(targets[path]), Source: blobOf(targets[layout.SourceTarget(subdir)])}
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
	slices.SortFunc(r.Row.Shards, func(a, b ledger.Shard) int { return strings.Compare(a.Subdir, b.Subdir) })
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

// surveySubdirs reads each subdir's info and patches from the catalog.
func surveySubdirs(ctx context.Context, tx *txn.Tx, catalog *txn.Repo) (map[string]*ledger.Subdir, error) {
	targets, err := txn.TargetsIn(catalog.Targets.Data)
	if err != nil {
		return nil, err
	}
	subdirs := map[string]*ledger.Subdir{}
	for path, target := range targets {
		subdir, _, _ := strings.Cut(path, "/")
		if layout.CheckSubdir(subdir) != nil || path != layout.Index(subdir) {
			continue
		}
		data, err := tx.Tree.ReadBlob(ctx, layout.Hashed(path, target.SHA256), blobOf(target))
		if txn.IsDamage(err) {
			data, err = tx.Tree.ReadBlob(ctx, path, blobOf(target))
		}
		if err != nil {
			return nil, err
		}
		index, err := shard.DecodeIndex(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		createdAt, err := time.Parse(time.RFC3339, index.Info.CreatedAt)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		subdirs[subdir] = &ledger.Subdir{Extra: index.Info.Extra, CreatedAt: createdAt, Patch: blobOf(targets[layout.PatchTarget(subdir)])}
	}
	return subdirs, nil
}
