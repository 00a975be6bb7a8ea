package repair

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"iter"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
)

// Anyone who can write to the store can put back a timestamp and a bundle, or delete
// files. So this file finds the newest of a repo's roles among all its versioned files.

// MaxVersion is above any version that is reached by counting. A file's name is not
// signed, so an absurd version in one must not be followed.
const MaxVersion = 1 << 40

// Listing has the versions that the tree's file names give, by repo and role.
type Listing map[layout.Repo]map[string][]int64

// List lists a folder of the tree.
func List(ctx context.Context, tree store.Store, dir string) (Listing, error) {
	l := Listing{}
	return l, tree.List(ctx, dir, func(e store.Entry) error {
		l.add(e.Path)
		return nil
	})
}

func (l Listing) add(file string) {
	role, version, versioned := layout.Versioned(file)
	if path, inRepo := layout.RepoOfFile(file); versioned && inRepo && version < MaxVersion {
		if l[path] == nil {
			l[path] = map[string][]int64{}
		}
		l[path][role] = append(l[path][role], version)
	}
}

// Versions yields, newest first, the wanted files of a role that are what their names say. Their signatures are unchecked.
func Versions[T metadata.Roles](ctx context.Context, tx *txn.Tx, l Listing, path layout.Repo, name string, wanted func(version int64) bool) iter.Seq2[*role.Role[T], error] {
	repo := path.Name(tx.Channel.ID)
	isBin := name != metadata.TARGETS && name != metadata.SNAPSHOT && name != metadata.ROOT
	if isBin {
		repo = role.BinName(repo, name)
	}
	return func(yield func(*role.Role[T], error) bool) {
		for _, version := range slices.Backward(slices.Compact(slices.Sorted(slices.Values(l[path][name])))) {
			if !wanted(version) {
				continue
			}
			data, err := tx.Tree.ReadStored(ctx, path.Role(name, version), trust.MaxRoleSize)
			found, invalid := role.Decode[T](data)
			if err == nil && invalid != nil && isBin {
				data, err = tx.Tree.ReadStored(ctx, layout.Compressed(path.Role(name, version)), trust.MaxRoleSize)
				data, _ = zst.Decompress(data, trust.MaxRoleSize)
				found, invalid = role.Decode[T](data)
			}
			if (err != nil || invalid == nil && found.Version == version && found.Repo == repo) && !yield(found, err) {
				return
			}
		}
	}
}

// newest returns the highest version of a role that its keys have signed, among its files and some other copies, or nil.
func newest[T metadata.Roles](ctx context.Context, tx *txn.Tx, l Listing, path layout.Repo, name string, keys role.Authority, copies ...[]byte) (best *role.Role[T], _ error) {
	for _, data := range copies {
		if found, err := role.Decode[T](data); err == nil && found.Repo == path.Name(tx.Channel.ID) && (best == nil || found.Version > best.Version) && found.Verify(keys) == nil {
			best = found
		}
	}
	for found, err := range Versions[T](ctx, tx, l, path, name, func(version int64) bool { return best == nil || version > best.Version }) {
		if err != nil || found.Verify(keys) == nil {
			return found, err
		}
	}
	return best, nil
}

// Chain follows a repo's roots in the store, as far as they are signed.
func Chain(ctx context.Context, tx *txn.Tx, path layout.Repo, from []byte) ([]*trust.Root, error) {
	source := trust.LooseFirst(looseFiles(tx, path), storedBundle(ctx, tx, path), func(_ trust.File, failure error, replaced bool) error {
		switch {
		case !errors.Is(failure, fault.Verification): // a store that cannot be read could be hiding something newer
			return failure
		case replaced:
			return nil
		}
		return trust.ErrEndOfChain
	})
	return trust.Roots(ctx, source, trust.Config{Name: path.Name(tx.Channel.ID), Root: from})
}

// survey returns the newest of each role under the newest root. They need not name each other,
// so a snapshot and a timestamp must be signed before it is published. behind says that they do not.
func survey(ctx context.Context, tx *txn.Tx, l Listing, path layout.Repo, from []byte) (r *txn.Repo, behind bool, err error) {
	roots, err := Chain(ctx, tx, path, from)
	if err != nil {
		return nil, false, err
	}
	r = tx.NewRepo(path)
	for _, root := range roots {
		r.Roots = append(r.Roots, roleIn(root))
		r.Row.Roots = append(r.Row.Roots, ledger.Root{Stamp: txn.StampOf(r.Root()), Data: root.Raw})
	}
	keysOf := func(name string) role.Authority { return role.AuthorityOf(roots[len(roots)-1].Signed, name) }
	b := cmp.Or(storedBundle(ctx, tx, path), &bundle.Bundle{})
	loose, looseErr := tx.Tree.ReadStored(ctx, path.Timestamp(), txn.MaxRoleSize)
	targets, targetsErr := newest[role.Targets](ctx, tx, l, path, metadata.TARGETS, keysOf(metadata.TARGETS), b.Targets)
	snapshot, snapshotErr := newest[role.Snapshot](ctx, tx, l, path, metadata.SNAPSHOT, keysOf(metadata.SNAPSHOT), b.Snapshot)
	timestamp, _ := newest[role.Timestamp](ctx, tx, nil, path, metadata.TIMESTAMP, keysOf(metadata.TIMESTAMP), loose, b.Timestamp)
	if err := cmp.Or(looseErr, targetsErr, snapshotErr); err != nil {
		return nil, false, err
	}
	if targets == nil || snapshot == nil {
		return nil, false, fault.Verification.Errorf("%s has no targets or no snapshot that the keys of its root %d have signed", path.Dir(), r.Root().Version)
	}
	r.Targets, r.Snapshot, r.Timestamp = roleIn(targets), roleIn(snapshot), subrepo.Role{Data: []byte("{}")}
	if timestamp != nil {
		r.Timestamp = roleIn(timestamp)
	}
	_, mismatch := trust.Refresh(ctx, trust.AtHand(map[string][]byte{
		metadata.TIMESTAMP: r.Timestamp.Data, metadata.SNAPSHOT: r.Snapshot.Data, metadata.TARGETS: r.Targets.Data,
	}), trust.Config{Name: r.Name, Root: r.Root().Data})
	r.Saved = r.Repo
	return r, mismatch != nil, nil
}

// describedBy returns a description without the members that make no sense.
func describedBy(target subrepo.Target) (role.Description, error) {
	d, err := role.CustomOf[role.Description](role.NewTarget(layout.DescriptionTarget, 0, target.SHA256, target.Custom))
	d.Floor %= MaxVersion
	d.Revoked = slices.DeleteFunc(d.Revoked, func(id string) bool {
		_, err := hex.DecodeString(id)
		return err != nil || id == "" || id != ledger.ShortKeyID(id)
	})
	return d, err
}

// Revocations returns what the registrars of these targets roles have described as revoked, and
// the highest floor. It reads every version, since the newest may be a thief's.
func Revocations(ctx context.Context, tx *txn.Tx, l Listing, delegations []strict.TopTargets) (revoked []string, floor int64, _ error) {
	registrars := map[string][]subrepo.Quorum{}
	for _, targets := range delegations {
		bin := targets.Bins.For(layout.DescriptionTarget)
		registrars[bin] = append(registrars[bin], targets.Registrar)
	}
	for name, quorums := range registrars {
		for bin, err := range Versions[role.Targets](ctx, tx, l, layout.Top, name, func(int64) bool { return true }) {
			if err != nil {
				return nil, 0, err
			}
			targets, _ := txn.TargetsIn(bin.Raw)
			if d, err := describedBy(targets[layout.DescriptionTarget]); err == nil &&
				slices.ContainsFunc(quorums, func(q subrepo.Quorum) bool { return bin.Verify(strict.Authority(q)) == nil }) {
				revoked, floor = slices.Compact(slices.Sorted(slices.Values(append(revoked, d.Revoked...)))), max(floor, d.Floor)
			}
		}
	}
	return revoked, floor, nil
}
