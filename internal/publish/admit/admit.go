// Package admit decides whether the roles that an owner has signed may follow
// those that a package has published. It knows nothing of records. Begin at [Roles].
package admit

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// maxVersionJump lets an owner skip submissions, but not use up the versions.
const maxVersionJump = 100_000

// Roles verifies an owner's roles against r and puts them in it. It reports
// whether they are new.
func Roles(ctx context.Context, tx *txn.Tx, r *txn.Repo, signed *owner.Roles) (bool, error) {
	if signed.Targets.Repo != r.Name {
		return false, fault.Verification.Errorf("it is signed for %s, and this is %s", signed.Targets.Repo, r.Name)
	}
	if version := signed.Root().Version; version < r.Root().Version {
		return false, fault.Input.Errorf("it is outdated, or a former owner's: its root is version %d, and the package's is %d", version, r.Root().Version)
	}
	roots := len(r.Roots)
	root, err := admitRoots(r, signed.Roots)
	if err != nil {
		return false, err
	}
	targets := signed.Targets
	if !targets.Meets(root.Keys.Targets) {
		return false, fault.Verification.Errorf("its targets are not signed by the owner's key, which root %d lists", root.Version)
	}
	if targets.Version <= r.Targets.Version {
		if current, err := strict.ReadTargets(r.Targets.Data); err == nil && current.Same(targets.Role) && len(r.Roots) == roots {
			return false, nil
		}
		return false, fault.Input.Errorf("it is outdated: its targets are version %d, and the channel has another version %d", targets.Version, r.Targets.Version)
	}
	if targets.Version-r.Targets.Version > maxVersionJump {
		return false, fault.Input.Errorf("its targets jump from version %d to %d", r.Targets.Version, targets.Version)
	}
	if expires := slices.MinFunc([]time.Time{root.Expires, targets.Expires}, time.Time.Compare); !expires.After(tx.Now) {
		return false, fault.Expired.Errorf("it expired at %s; the owner must run 'tufshard owner sign' again", expires.Format(time.RFC3339))
	}
	r.Targets = targets.File()
	return true, chooseFreshness(ctx, tx, r, root.Keys.Freshness)
}

// admitRoots adds the roots that follow r's newest, and returns the newest then.
func admitRoots(r *txn.Repo, roots []strict.Root) (newest strict.Root, err error) {
	if len(r.Roots) > 0 {
		if newest, err = strict.ReadRoot(r.Root().Data); err != nil {
			return newest, err
		}
	}
	for _, root := range roots {
		switch {
		case root.Version < r.Root().Version:
			continue
		case len(r.Roots) == 0 && root.Version != r.Row.Floors[metadata.ROOT]+1:
			return newest, fault.Input.Errorf("its first root is version %d, and a new package begins at %d; start again from a new handover", root.Version, r.Row.Floors[metadata.ROOT]+1)
		case len(r.Roots) == 0:
			err = root.CheckSelfSigned()
		case root.Version > newest.Version:
			err = root.Follows(newest)
		case root.Same(newest.Role):
			continue
		default:
			return newest, fault.Verification.Errorf("its root %d is not the package's root %[1]d", root.Version)
		}
		if err != nil {
			return newest, fault.Verification.Wrap(err)
		}
		newest, r.Roots = root, append(slices.Clip(r.Roots), root.File())
	}
	if len(r.Roots) > trust.MaxNewRoots && !r.MovesAnchor {
		return newest, fault.Input.Errorf("clients follow only %d roots from an anchor; the operator must claim the package again", trust.MaxNewRoots)
	}
	return newest, nil
}

// chooseFreshness finds the secret behind the freshness key that an owner's
// root lists: the channel's, or the one that the package has had until now.
func chooseFreshness(ctx context.Context, tx *txn.Tx, r *txn.Repo, listed subrepo.Quorum) (err error) {
	for _, id := range []string{tx.Channel.Secrets.Freshness, r.Row.Secrets.Freshness} {
		var key keys.PublicKey
		if key, err = r.PublicKey(ctx, keys.Freshness, id); err == nil && strict.SameQuorum(listed, subrepo.Only(key)) {
			if id != r.Row.Secrets.Freshness && !r.MovesAnchor {
				r.Row.AnchorFreshness = r.Row.FreshnessInAnchor()
			}
			r.Row.Secrets.Freshness = id
			return nil
		}
	}
	return errors.Join(fault.Input.Errorf("its root does not list the operator's freshness key; "+
		"send the owner a new 'tufshard owner handover' for 'tufshard owner sign --handover'; "+
		"after a revocation, the result needs 'tufshard owner claim'"), err)
}
