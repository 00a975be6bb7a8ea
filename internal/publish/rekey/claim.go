package rekey

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/admit"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// A package changes hands without a moment at which clients fail.
//
// From the registry, its keys sign the owner's first root and targets, so that
// these verify under the old anchor before the new one is published.
//
// From an owner, nobody signs. The anchor first moves to a bridge: a root of the
// new holder's that also accepts the old one's release. Then the new holder's
// own root and release follow, and the anchor moves again.

// planOwners puts the claims and releases into next, and returns the bridges of transfers.
func (plan *keyPlan) planOwners(ctx context.Context, next *toplevel.Delegation) (map[string]subrepo.Target, error) {
	next.Owned = maps.Clone(next.Owned)
	bridges, seen := map[string]subrepo.Target{}, map[string]bool{}
	names := slices.Clone(plan.request.Release)
	for _, claim := range plan.request.Claims {
		names = append(names, claim.Name)
	}
	for _, name := range names {
		if seen[name] {
			return nil, fault.Input.Errorf("%s is named twice", name)
		}
		seen[name] = true
	}
	rows, err := plan.Ledger.PackageRepos(ctx, names...)
	if err != nil {
		return nil, err
	}
	for _, name := range plan.request.Release {
		path := layout.Package(name)
		if _, listed := next.Owned[path.AnchorTarget()]; rows[path] == nil || !rows[path].Owned && !listed {
			return nil, fault.Input.Errorf("%.150q is not an owned package", name)
		}
		delete(next.Owned, path.AnchorTarget())
		plan.intent.Released = append(plan.intent.Released, path)
	}
	if err := plan.planReleasesSince(next); err != nil {
		return nil, err
	}
	for _, claim := range plan.request.Claims {
		if err := plan.planClaim(ctx, rows[layout.Package(claim.Name)], *claim.Roles, next.Owned, bridges); err != nil {
			return nil, err
		}
	}
	return bridges, nil
}

// planReleasesSince takes back the packages that the ledger has as owned, and the kept targets do not.
func (plan *keyPlan) planReleasesSince(next *toplevel.Delegation) error {
	owned, err := txn.TargetsIn(plan.top.Targets.Data)
	for _, target := range slices.Sorted(maps.Keys(owned)) {
		path, _ := layout.RepoOfAnchor(target)
		if _, stays := next.Owned[target]; !stays {
			plan.intent.Released = union(plan.intent.Released, []layout.Repo{path})
		}
	}
	return err
}

func (plan *keyPlan) planClaim(ctx context.Context, row *ledger.Repo, claim owner.Roles, anchors, bridges map[string]subrepo.Target) error {
	target := layout.Package(claim.Name).AnchorTarget()
	claim.Roots = slices.Clone(claim.Roots)
	if row != nil {
		r, err := plan.Unpack(row)
		if err == nil {
			err = joinChain(ctx, r, &claim)
		}
		if err != nil {
			return err
		}
		if bridge, needed := admit.BridgeOf(r, &claim); needed && !plan.request.Transfer {
			return fault.Input.Errorf("%s has another owner; take it from them with 'tufshard owner transfer'", claim.Name)
		} else if needed {
			bridges[target] = subrepo.NewTarget(bridge.Raw)
		}
	}
	anchor := subrepo.NewTarget(claim.Root().Raw)
	if anchors[target].SHA256 == anchor.SHA256 {
		return fault.Input.Errorf("%s is claimed with this root already; publish its releases with 'tufshard publish'", claim.Name)
	}
	anchors[target], plan.ceremony.Claims = anchor, append(plan.ceremony.Claims, &claim)
	return nil
}

// joinChain gives a claim's roles the signatures that they are published with.
func joinChain(ctx context.Context, r *txn.Repo, claim *owner.Roles) error {
	if r.Row.Owned {
		if current, err := strict.ReadRoot(r.Root().Data); err == nil && current.Same(claim.Root().Role) {
			claim.Roots[len(claim.Roots)-1] = current
		}
		return nil
	}
	_, registrar, err := r.RootKeys(ctx)
	if err != nil {
		return err
	}
	content, err := r.Signers(ctx, keys.Content)
	if err != nil {
		return err
	}
	// These signatures are valid for ever, so they go only where they belong.
	if claim.Targets.Repo != r.Name || claim.Roots[0].Version != r.Root().Version+1 || claim.Base != r.Targets.Version {
		return admit.OutdatedClaim(claim)
	}
	return errors.Join(claim.Roots[0].Cosign(registrar...), claim.Targets.Cosign(content...))
}

// publishBridges is the first half of a transfer.
func publishBridges(ctx context.Context, tx *txn.Tx, top *txn.Repo, c *ceremony.Ceremony) error {
	if len(c.NextTargets) < 2 || top.Targets.Version == c.NextTargets[0].Version {
		return nil
	}
	interim := c.NextTargets[0]
	for _, claim := range c.Claims {
		path := layout.Package(claim.Name)
		if interim.Owned[path.AnchorTarget()].SHA256 == c.Targets.Owned[path.AnchorTarget()].SHA256 {
			continue
		}
		r, err := tx.LoadRepo(ctx, path)
		if err == nil {
			err = admit.CrossBridge(r, claim)
		}
		if err == nil && !r.MovesAnchor {
			err = admit.OutdatedClaim(claim)
		}
		if err != nil {
			return err
		}
		r.Save()
		tx.Journal("transfer", claim.Name)
	}
	top.Targets = interim.File()
	return index.SignTop(ctx, tx, top, nil, txn.Roles{})
}

// checkAnchors makes sure that the sub-repos are what the new targets say.
func checkAnchors(ctx context.Context, tx *txn.Tx, c *ceremony.Ceremony) error {
	for _, claim := range c.Claims {
		r, err := tx.LoadRepo(ctx, layout.Package(claim.Name))
		if err != nil {
			return err
		}
		if !r.Row.Owned || !r.IsAnchoredIn(c.FinalTargets().Owned) {
			return admit.OutdatedClaim(claim)
		}
	}
	return nil
}

// takeBack anchors an owned package in a bridge of the registry's. The rotation
// that follows signs it afresh.
func takeBack(ctx context.Context, tx *txn.Tx, path layout.Repo) error {
	name, _ := path.PackageName()
	r, old, err := loadWithRoot(ctx, tx, path)
	if err == nil && tx.Mode == txn.Overruling {
		var foreign []string
		if foreign, err = overruleNow(ctx, tx, r); slices.ContainsFunc(foreign, func(file string) bool { return listsOtherShards(ctx, tx, file, &r.Row) }) {
			noteSetBack(tx, name)
		}
	}
	if err != nil {
		return err
	}
	r.Row.Owned, r.Row.Secrets, r.MovesAnchor, r.Unchained = false, tx.Channel.Secrets, true, true
	r.Row.AnchorFreshness = ""
	listed, registrar, err := r.RootKeys(ctx)
	if err == nil {
		err = r.SignRoot(strict.Bridge(old.Keys, listed), tx.Expiry(tx.Config.Lifetimes.Root), registrar[0])
	}
	if err != nil {
		return fmt.Errorf("releasing %s: %w", path, err)
	}
	r.Save()
	for _, entry := range r.Row.Shards {
		tx.Leave(ledger.ApplyPatches, ledger.Item{Name: name, Subdir: entry.Subdir})
	}
	return nil
}
