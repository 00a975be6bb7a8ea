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
func (plan *recoveryPlan) choose(ctx context.Context, path layout.Repo, found *txn.Repo, odd []ledger.FileKey, resign bool) error {
	row := plan.known[path]
	if found != nil {
		// The catalog is consulted only where it is newer than the ledger's.
		if inTree := found.Pack(); plan.prefersTree(ctx, inTree, row, resign) {
			row = inTree
		}
	}
	if err := plan.compareWithAudit(ctx, row); err != nil {
		return err
	}
	name, _ := path.PackageName()
	plan.Record(func(*ledger.Commit) {
		plan.rows[path], plan.resign[path] = row, resign && row != plan.known[path]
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

// checkKeys identifies a repo's secrets, and refuses a state that rests on what has been left behind.
func (plan *recoveryPlan) checkKeys(found *txn.Repo, needsContent bool) error {
	if err := identifySecrets(found, plan.atHand); err != nil {
		return err
	}
	tree, known := found.Pack(), plan.known[found.Row.Path]
	if known != nil && tree.Root().Version > known.Root().Version && tree.Targets.Version < known.Targets.Version {
		return fault.Verification.Errorf("%s has a newer root in the tree, but targets %d where the ledger has %d; treat the keys as stolen",
			tree.Path, tree.Targets.Version, known.Targets.Version)
	}
	root, err := role.Decode[role.Root](found.Root().Data)
	if err != nil {
		return err
	}
	for id := range root.Signed.Keys {
		if slices.Contains(plan.revoked, ledger.ShortKeyID(id)) {
			return fault.Verification.Errorf("the newest root of %s in the tree lists the revoked key %.16s, so the tree was set back; restore its later roots", tree.Path, id)
		}
	}
	for _, role := range keyring.Roles {
		switch id := found.Row.Secrets.Of(role); {
		case tree.Owned: // only its owner can replace the key, and status says so
		case slices.Contains(plan.revoked, *id):
			plan.differ(tree.Path, "the tree has it under the REVOKED %s secret %s, so it was set back or the revocation did not end; that secret will sign nothing", role, *id)
			*id = LostSecret
		case known == nil && slices.Contains(plan.Channel.FormerSecrets, *id):
			return fault.Verification.Errorf("%s is not in the ledger, and is signed with the %s secret %s, which was replaced; treat the keys as stolen", tree.Path, role, *id)
		}
	}
	if in := found.Row.Secrets; needsContent && (in.Content == LostSecret || in.Freshness == LostSecret) {
		return fault.Verification.Errorf("its files were set back, and this host lacks the secrets to sign the catalog's later records")
	}
	return nil
}

// prefersTree compares the two states of a repo, and notes how they differ.
func (plan *recoveryPlan) prefersTree(ctx context.Context, tree, known *ledger.Repo, fromCatalog bool) bool {
	if known == nil {
		if plan.Channel.Revision > 0 {
			plan.differ(tree.Path, "not in the ledger%s", plan.fileChanges(ctx, &ledger.Repo{}, tree))
		}
		return true
	}
	if bytes.Equal(tree.Bundle, known.Bundle) && !fromCatalog {
		return false
	}
	versions := fmt.Sprintf("root %d, targets %d and timestamp %d in the tree; %d, %d and %d in the ledger",
		tree.Root().Version, tree.Targets.Version, tree.Timestamp.Version, known.Root().Version, known.Targets.Version, known.Timestamp.Version)
	roots := cmp.Compare(tree.Root().Version, known.Root().Version)
	// An outdated ledger is no witness against the catalog, but its newer keys stay.
	order := cmp.Or(roots, cmp.Compare(tree.Targets.Version, known.Targets.Version),
		cmp.Compare(tree.Snapshot.Version, known.Snapshot.Version), cmp.Compare(tree.Timestamp.Version, known.Timestamp.Version))
	agrees := slices.EqualFunc(tree.Shards, known.Shards, func(a, b ledger.Shard) bool { return a.File == b.File })
	if order <= 0 && (!fromCatalog || agrees || roots < 0) {
		plan.differ(tree.Path, "the ledger's state is kept: %s%s", versions, plan.fileChanges(ctx, tree, known))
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
func identifySecrets(r *txn.Repo, atHand map[keys.Role][]*keys.Secret) error {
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
	behind := func(role keys.Role, ids []string) string {
		if i := slices.IndexFunc(atHand[role], func(s *keys.Secret) bool { return slices.Contains(ids, s.Derive(role, r.Name).ID()) }); i >= 0 {
			return atHand[role][i].ID()
		}
		return LostSecret
	}
	for role, ids := range listed {
		*r.Row.Secrets.Of(role) = behind(role, ids)
	}
	if !r.Row.Owned {
		return nil
	}
	anchor, err := role.Decode[role.Root](r.Roots[0].Data)
	if err == nil && !slices.Equal(anchor.Signed.Roles[metadata.TIMESTAMP].KeyIDs, listed[keys.Freshness]) {
		r.Row.AnchorFreshness = behind(keys.Freshness, anchor.Signed.Roles[metadata.TIMESTAMP].KeyIDs)
	}
	return err
}
