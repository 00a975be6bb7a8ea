package release

import (
	"context"
	"errors"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// OutdatedClaim is the error for a claim that does not continue from what is published.
func OutdatedClaim(claim *owner.Roles) error {
	return fault.Input.Errorf("the claim for %s is outdated: the package has changed since its handover, or that was another channel's; "+
		"send the owner a new one for 'tufshard owner init --again'", claim.Name)
}

// BridgeOf returns a claim's first root if the package's owner has not signed it.
func BridgeOf(r *txn.Repo, claim *owner.Roles) (strict.Root, bool) {
	first := claim.Roots[0]
	current, err := strict.ReadRoot(r.Root().Data)
	return first, err == nil && r.Row.Owned && first.Version == current.Version+1 && !first.Meets(current.Keys.Root)
}

// CrossBridge makes a claim's first root the anchor, if it has to be.
func CrossBridge(r *txn.Repo, claim *owner.Roles) error {
	bridge, needed := BridgeOf(r, claim)
	if !needed {
		return nil
	}
	if bridge.Repo != r.Name || claim.Base != r.Targets.Version {
		return OutdatedClaim(claim)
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
	r.Roots, r.MovesAnchor, r.Unchained = append(slices.Clip(r.Roots), bridge.File()), true, true
	return nil
}

// claimed is the change that publishes a new owner's first release.
type claimed struct{ submitted }

// Claim publishes the first releases of new owners. It takes their archives
// from submissions, which is nil where the caller no longer has those.
func Claim(ctx context.Context, tx *txn.Tx, claims []*owner.Roles, submissions []*owner.Submission) error {
	changes := make([]change, len(claims))
	for i, claim := range claims {
		submission := &owner.Submission{Roles: claim}
		if submissions != nil {
			submission.Archives = submissions[i].Archives
		}
		changes[i] = claimed{submitted{Submission: submission}}
	}
	_, err := (&command{action: "claim"}).applyAll(ctx, tx, changes)
	return err
}

func (u claimed) apply(ctx context.Context, d *draft) error {
	r, err := d.open()
	if err != nil {
		return err
	}
	if !r.Row.Owned && u.Base != r.Targets.Version {
		return OutdatedClaim(u.Roles)
	}
	if d.Mode == txn.Rehearsal { // otherwise the first half of the transfer has done it
		for key, name := range d.odd {
			if name != d.name && layout.Namesake(key.FileName) == d.name {
				return fault.Input.Errorf("%s/%s of the package %s is named after %s, and clients would refuse it once that is owned; remove it first", key.Subdir, key.FileName, name, d.name)
			}
		}
		if err := CrossBridge(r, u.Roles); err != nil {
			return err
		}
	}
	r.Row.Owned, r.MovesAnchor, r.Row.AnchorFreshness = true, true, ""
	r.Row.Secrets.Registrar, r.Row.Secrets.Content = "", ""
	return u.applyTo(ctx, d, r)
}
