package publish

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
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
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
	rows, err := plan.packageRows(ctx, names)
	if err != nil {
		return nil, err
	}
	for _, name := range plan.request.Release {
		path := layout.Package(name)
		if rows[path] == nil || !rows[path].Owned {
			return nil, fault.Input.Errorf("%.150q is not an owned package", name)
		}
		delete(next.Owned, path.AnchorTarget())
		plan.intent.Released = append(plan.intent.Released, path)
	}
	for _, claim := range plan.request.Claims {
		if err := plan.planClaim(ctx, rows[layout.Package(claim.Name)], *claim.Roles, next.Owned, bridges); err != nil {
			return nil, err
		}
	}
	return bridges, nil
}

func (plan *keyPlan) planClaim(ctx context.Context, row *ledger.Repo, claim owner.Roles, anchors, bridges map[string]subrepo.Target) error {
	target := layout.Package(claim.Name).AnchorTarget()
	claim.Roots = slices.Clone(claim.Roots)
	if row != nil {
		r, err := plan.unpack(row)
		if err == nil {
			err = plan.joinChain(ctx, r, &claim)
		}
		if err != nil {
			return err
		}
		if bridge, needed := bridgeOf(r, &claim); needed && !plan.request.Transfer {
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
func (s *step) joinChain(ctx context.Context, r *repo, claim *owner.Roles) error {
	if r.row.Owned {
		if current, err := strict.ReadRoot(r.Root().Data); err == nil && current.Same(claim.Root().Role) {
			claim.Roots[len(claim.Roots)-1] = current
		}
		return nil
	}
	k := repoKeys{step: s, repo: r}
	if _, err := k.rootKeys(ctx); err != nil {
		return err
	}
	// These signatures are valid for ever, so they go only where they belong.
	if claim.Targets.Repo != r.Name || claim.Roots[0].Version != r.Root().Version+1 || claim.Base != r.Targets.Version {
		return outdatedClaim(claim)
	}
	return errors.Join(claim.Roots[0].Cosign(k.derived[keys.Registrar]...), claim.Targets.Cosign(k.derived[keys.Content]...))
}

func outdatedClaim(claim *owner.Roles) error {
	return fault.Input.Errorf("the claim for %s is outdated: the package has changed since its handover, or that was another channel's; "+
		"send the owner a new one for 'tufshard owner init --again'", claim.Name)
}

// bridgeOf returns a claim's first root if the package's owner has not signed it.
func bridgeOf(r *repo, claim *owner.Roles) (strict.Root, bool) {
	first := claim.Roots[0]
	current, err := strict.ReadRoot(r.Root().Data)
	return first, err == nil && r.row.Owned && first.Version == current.Version+1 && !first.Meets(current.Keys.Root)
}

// crossBridge makes a claim's first root the anchor, if it has to be.
func crossBridge(r *repo, claim *owner.Roles) error {
	bridge, needed := bridgeOf(r, claim)
	if !needed {
		return nil
	}
	if bridge.Repo != r.Name || claim.Base != r.Targets.Version {
		return outdatedClaim(claim)
	}
	targets, targetsErr := role.Decode[role.Targets](r.Targets.Data)
	timestamp, err := role.Decode[role.Timestamp](r.Timestamp.Data)
	if err = errors.Join(err, targetsErr); err != nil {
		return err
	}
	err = errors.Join(bridge.CheckSelfSigned(), targets.Verify(strict.Authority(bridge.Keys.Targets)), timestamp.Verify(strict.Authority(bridge.Keys.Freshness)))
	if err != nil || len(claim.Roots) < 2 {
		return fault.Verification.Errorf("the claim for %s would lock clients out: its first root does not accept the published release", claim.Name)
	}
	r.Roots, r.movesAnchor, r.unchained = append(slices.Clip(r.Roots), bridge.File()), true, true
	return nil
}

// publishBridges is the first half of a transfer.
func (s *step) publishBridges(ctx context.Context, top *repo, c *ceremony.Ceremony) error {
	if len(c.NextTargets) < 2 || top.Targets.Version == c.NextTargets[0].Version {
		return nil
	}
	interim := c.NextTargets[0]
	for _, claim := range c.Claims {
		path := layout.Package(claim.Name)
		if interim.Owned[path.AnchorTarget()].SHA256 == c.Targets.Owned[path.AnchorTarget()].SHA256 {
			continue
		}
		r, err := s.loadRepo(ctx, path)
		if err == nil {
			err = crossBridge(r, claim)
		}
		if err == nil && !r.movesAnchor {
			err = outdatedClaim(claim)
		}
		if err != nil {
			return err
		}
		s.save(r)
		s.journal("transfer", claim.Name)
	}
	top.Targets = interim.File()
	return s.signTop(ctx, top, nil, signing{})
}

// claimed is the change that publishes a new owner's first release.
type claimed struct{ submitted }

// claimsOf takes the archives from submissions, where the caller still has those.
func claimsOf(c *ceremony.Ceremony, submissions []*owner.Submission) (changes []change) {
	for i, claim := range c.Claims {
		submission := &owner.Submission{Roles: claim}
		if submissions != nil {
			submission.Archives = submissions[i].Archives
		}
		changes = append(changes, claimed{submitted{Submission: submission}})
	}
	return changes
}

func (u claimed) apply(ctx context.Context, d *draft) error {
	r, err := d.open()
	if err != nil {
		return err
	}
	if !r.row.Owned && u.Base != r.Targets.Version {
		return outdatedClaim(u.Roles)
	}
	if d.mode == rehearsal { // otherwise publishBridges has done it
		if err := crossBridge(r, u.Roles); err != nil {
			return err
		}
	}
	r.row.Owned, r.movesAnchor, r.row.AnchorFreshness = true, true, ""
	r.row.Secrets.Registrar, r.row.Secrets.Content = "", ""
	return u.applyTo(ctx, d, r)
}

// checkAnchors makes sure that the sub-repos are what the new targets say.
func (s *step) checkAnchors(ctx context.Context, c *ceremony.Ceremony) error {
	for _, claim := range c.Claims {
		r, err := s.loadRepo(ctx, layout.Package(claim.Name))
		if err != nil {
			return err
		}
		if !r.row.Owned || !isAnchoredIn(r, c.FinalTargets().Owned) {
			return outdatedClaim(claim)
		}
	}
	return nil
}

func isAnchoredIn(r *repo, owned map[string]subrepo.Target) bool {
	return owned[r.row.Path.AnchorTarget()].SHA256 == ledger.BlobOf(r.Roots[0].Data).SHA256
}

// takeBack anchors an owned package in a bridge of the registry's. The rotation
// that follows signs it afresh.
func (s *step) takeBack(ctx context.Context, path layout.Repo) error {
	r, err := s.loadRepo(ctx, path)
	if err != nil {
		return err
	}
	old, err := strict.ReadRoot(r.Root().Data)
	if err != nil {
		return err
	}
	r.row.Owned, r.row.Secrets, r.movesAnchor, r.unchained = false, s.channel.Secrets, true, true
	r.row.AnchorFreshness = ""
	k := repoKeys{step: s, repo: r}
	listed, err := k.rootKeys(ctx)
	if err == nil {
		err = r.SignRoot(strict.Bridge(old.Keys, listed), s.expiry(s.config.Lifetimes.Root), k.derived[keys.Registrar][0])
	}
	if err != nil {
		return fmt.Errorf("releasing %s: %w", path, err)
	}
	s.save(r)
	name, _ := path.PackageName()
	for _, entry := range r.row.Shards {
		s.leave(ledger.ApplyPatches, ledger.Item{Name: name, Subdir: entry.Subdir})
	}
	return nil
}
