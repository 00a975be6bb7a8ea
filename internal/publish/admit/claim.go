package admit

import (
	"errors"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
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
