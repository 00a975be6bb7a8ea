package repair

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
)

// choose settles on the tree's state of a repo, which may be nil, or on the ledger's.
func (plan *recoveryPlan) choose(ctx context.Context, path layout.Repo, found *txn.Repo, odd []ledger.FileKey) error {
	row := plan.known[path]
	if found != nil {
		if err := plan.identifySecrets(found); err != nil {
			return err
		}
		inTree := found.Pack()
		if err := plan.checkNotRetired(inTree, row); err != nil {
			return err
		}
		if plan.prefersTree(ctx, inTree, row) {
			row = inTree
		}
	}
	if err := plan.compareWithAudit(ctx, row); err != nil {
		return err
	}
	name, _ := path.PackageName()
	plan.Record(func(*ledger.Commit) {
		plan.rows[path] = row
		for _, other := range []*ledger.Repo{row, plan.known[path]} {
			if other != nil {
				plan.highest.raise(path, metadata.TARGETS, other.Targets.Version)
				plan.highest.raise(path, metadata.SNAPSHOT, other.Snapshot.Version)
				plan.highest.raise(path, metadata.TIMESTAMP, other.Timestamp.Version)
			}
		}
		if found != nil {
			plan.highest.raise(path, metadata.TIMESTAMP, found.Timestamp.Version)
		}
		if row != plan.known[path] && name != "" {
			plan.replaceOddFiles(name, odd)
		}
	})
	return nil
}

func (plan *recoveryPlan) replaceOddFiles(name string, files []ledger.FileKey) {
	if plan.known[layout.Package(name)] != nil {
		for key, holder := range plan.odd {
			if holder == name {
				plan.odd[key] = ""
			}
		}
	}
	for _, key := range files {
		plan.odd[key] = name
	}
}

// checkNotRetired refuses a tree that is ahead by its root and yet rests on what the ledger has left behind.
func (plan *recoveryPlan) checkNotRetired(tree, known *ledger.Repo) error {
	if known != nil && tree.Root().Version > known.Root().Version && tree.Targets.Version < known.Targets.Version {
		return fault.Verification.Errorf("%s has a newer root in the tree, but targets %d where the ledger has %d; treat the keys as stolen",
			tree.Path, tree.Targets.Version, known.Targets.Version)
	}
	for _, role := range keyring.Roles {
		id := *tree.Secrets.Of(role)
		if known == nil && slices.Contains(plan.Channel.FormerSecrets, id) {
			return fault.Verification.Errorf("%s is not in the ledger, and is signed with the %s secret %s, which was replaced; treat the keys as stolen", tree.Path, role, id)
		}
	}
	return nil
}

// prefersTree compares the two states of a repo, and notes how they differ.
func (plan *recoveryPlan) prefersTree(ctx context.Context, tree, known *ledger.Repo) bool {
	if known == nil {
		if plan.Channel.Revision > 0 {
			plan.differ(tree.Path, "not in the ledger%s", plan.fileChanges(ctx, &ledger.Repo{}, tree))
		}
		return true
	}
	if bytes.Equal(tree.Bundle, known.Bundle) {
		return false
	}
	versions := fmt.Sprintf("root %d, targets %d and timestamp %d in the tree; %d, %d and %d in the ledger",
		tree.Root().Version, tree.Targets.Version, tree.Timestamp.Version, known.Root().Version, known.Targets.Version, known.Timestamp.Version)
	if cmp.Or(cmp.Compare(tree.Root().Version, known.Root().Version), cmp.Compare(tree.Targets.Version, known.Targets.Version),
		cmp.Compare(tree.Timestamp.Version, known.Timestamp.Version)) <= 0 {
		plan.differ(tree.Path, "the ledger's state is kept: %s", versions)
		return false
	}
	changes := plan.fileChanges(ctx, known, tree)
	if tree.Path == layout.Top {
		tree.Secrets.Content = known.Secrets.Content // it has no such key
	}
	if tree.Secrets != known.Secrets || tree.Owned != known.Owned {
		changes = "; its keys have changed" + changes
	}
	if changes == "" && !tree.Owned && tree.Path != layout.Top {
		plan.Record(func(*ledger.Commit) { plan.renewed++ })
	} else {
		plan.differ(tree.Path, "%s%s", versions, changes)
	}
	return true
}

// identifySecrets finds the secrets from which a repo's keys were derived.
func (plan *recoveryPlan) identifySecrets(r *txn.Repo) error {
	root, err := role.Decode[role.Root](r.Root().Data)
	if err != nil {
		return err
	}
	listed := map[keys.Role][]string{keys.Freshness: root.Signed.Roles[metadata.TIMESTAMP].KeyIDs}
	if r.Row.Path == layout.Top {
		targets, err := role.Decode[role.Targets](r.Targets.Data)
		if err != nil {
			return err
		}
		listed[keys.Registrar] = targets.Signed.Delegations.SuccinctRoles.KeyIDs
	} else if !r.Row.Owned {
		listed[keys.Registrar], listed[keys.Content] = root.Signed.Roles[metadata.ROOT].KeyIDs, root.Signed.Roles[metadata.TARGETS].KeyIDs
	}
	r.Row.Secrets = ledger.Secrets{}
	for role, ids := range listed {
		*r.Row.Secrets.Of(role) = lostSecret
		for _, secret := range plan.atHand[role] {
			if slices.Contains(ids, secret.Derive(role, r.Name).ID()) {
				*r.Row.Secrets.Of(role) = secret.ID()
			}
		}
	}
	return nil
}
