package rekey

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// publishCeremony takes a signed ceremony through its transactions. Each leaves a
// channel that verifies, and may be repeated.
func publishCeremony(ctx context.Context, p *txn.Publisher, c *ceremony.Ceremony, intent ledger.Ceremony, submissions []*owner.Submission, outcome *Outcome) error {
	outcome.Changes = c.Summary().Changes
	for _, part := range []func(*txn.Tx, *txn.Repo) error{
		func(tx *txn.Tx, top *txn.Repo) error { return publishBridges(ctx, tx, top, c) },
		func(tx *txn.Tx, _ *txn.Repo) error { return release.Claim(ctx, tx, c.Claims, submissions) },
		func(tx *txn.Tx, _ *txn.Repo) error {
			if !c.Revoke {
				return nil
			}
			return keepOwners(ctx, tx, c)
		},
		func(tx *txn.Tx, top *txn.Repo) error { return enact(ctx, tx, top, c, intent, outcome) },
	} {
		err := p.RunAlone(ctx, keyMode(c.Revoke), func(tx *txn.Tx) error {
			top, err := loadTopFor(ctx, tx, c)
			if err != nil {
				return err
			}
			return part(tx, top)
		})
		if err != nil {
			return err
		}
	}
	return completeRotation(ctx, p, outcome)
}

// enact publishes the offline-signed roles, and records what must follow.
func enact(ctx context.Context, tx *txn.Tx, top *txn.Repo, c *ceremony.Ceremony, intent ledger.Ceremony, outcome *Outcome) error {
	newRoots := slices.Concat(c.Roots, c.Disowned)
	if c.NextRoot != nil {
		newRoots = append(newRoots, *c.NextRoot)
	}
	newRoots = slices.DeleteFunc(newRoots, func(root strict.Root) bool { return root.Version <= top.Root().Version })
	if c.Revoke {
		if err := recordRevoked(ctx, tx, top, c, intent); err != nil {
			return err
		}
	}
	beginRotation(tx, c, intent)
	if len(newRoots) == 0 && c.FinalTargets().Version == top.Targets.Version {
		return nil
	}
	if c.Revoke {
		overruled, err := overruleNow(ctx, tx, top)
		if err != nil {
			return err
		}
		isKept := func(file string) bool {
			return file == layout.Top.Role(metadata.TARGETS, c.FinalTargets().Version) ||
				slices.ContainsFunc(newRoots, func(root strict.Root) bool { return file == layout.Top.Role(metadata.ROOT, root.Version) })
		}
		overruled = slices.DeleteFunc(overruled, isKept)
		tx.Commit.Pending.Deletes[len(tx.Commit.Pending.Deletes)-1], outcome.Overruled = overruled, union(outcome.Overruled, overruled)
	}
	tx.Channel.Ceremonies = nil // they are all outdated now
	if err := checkAnchors(ctx, tx, c); err != nil {
		return err
	}
	for _, path := range intent.Released {
		if err := takeBack(ctx, tx, path); err != nil {
			return err
		}
	}
	top.Row.Secrets = tx.Channel.Secrets
	for _, root := range newRoots {
		if root.Version > top.Root().Version+1 {
			tx.Channel.FirstRoot = root.Version
		}
		top.Roots = append(slices.Clip(top.Roots), root.File())
	}
	if c.FinalTargets().Version > top.Targets.Version {
		top.Targets = c.FinalTargets().File()
	}
	changes, err := binsAfter(ctx, tx, c, intent)
	if err != nil {
		return err
	}
	return index.SignTop(ctx, tx, top, changes, txn.Roles{Snapshot: true})
}

func beginRotation(tx *txn.Tx, c *ceremony.Ceremony, intent ledger.Ceremony) {
	if tx.Channel.Rotation == nil {
		tx.Channel.Rotation = &ledger.Rotation{}
	}
	rotation := tx.Channel.Rotation
	rotation.Ceremony, rotation.Request = intent.ID, intent.Request
	rotation.Roles, rotation.Released = union(rotation.Roles, intent.Roles), union(rotation.Released, intent.Released)
	if c.Revoke {
		rotation.Revoked, rotation.Outgoing = union(rotation.Revoked, intent.Roles), ""
	} else if intent.Secrets.Freshness != "" {
		rotation.Outgoing = tx.Channel.Secrets.Freshness
	}
	for _, role := range keyring.Roles {
		if id, current := *intent.Secrets.Of(role), tx.Channel.Secrets.Of(role); id != "" {
			tx.Channel.FormerSecrets, *current = append(tx.Channel.FormerSecrets, *current), id
		}
	}
	if len(intent.Roles) > 0 {
		tx.Journal(map[bool]string{false: "rotate", true: "revoke"}[c.Revoke], strings.Join(intent.Roles, " "))
	}
	if c.HasDrafts() {
		tx.Journal("ceremony", intent.ID+": "+strings.Join(c.Summary().Changes, " "))
	}
}

func union[T ~string](a, b []T) []T {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

// binsAfter returns the bins that must change together with the delegation.
func binsAfter(ctx context.Context, tx *txn.Tx, c *ceremony.Ceremony, intent ledger.Ceremony) (index.BinChanges, error) {
	next := c.FinalTargets()
	renamed, rekeyed := next.Bins != tx.Channel.Bins(), !strict.SameQuorum(next.Registrar, c.Targets.Registrar)
	if !renamed && !rekeyed && len(intent.Released) == 0 {
		return nil, nil
	}
	var moved map[string]subrepo.Target
	var err error
	if renamed {
		if moved, err = replaceBins(ctx, tx, next.Bins); err != nil {
			return nil, err
		}
	}
	changes, err := index.WaitingForBins(ctx, tx)
	if err != nil || !renamed && !rekeyed {
		return changes, err
	}
	for path, target := range moved {
		if _, newer := changes[tx.Channel.Bins().For(path)][path]; !newer {
			index.AddToBin(tx, changes, path, target)
		}
	}
	return index.WithEveryBin(tx, changes), nil
}

// replaceBins retires every bin, and returns what they listed.
func replaceBins(ctx context.Context, tx *txn.Tx, next toplevel.Bins) (map[string]subrepo.Target, error) {
	bins, err := tx.Ledger.Bins(ctx, tx.Channel.Bins().Names())
	if err != nil {
		return nil, err
	}
	listed := map[string]subrepo.Target{}
	for _, bin := range bins {
		targets, err := txn.TargetsIn(bin.Data)
		if err != nil {
			return nil, err
		}
		maps.Copy(listed, targets)
		index.RetireBin(tx, bin.Name, bin.Version)
	}
	tx.Commit.DropBins, tx.Channel.BinPrefix, tx.Channel.BinCount = true, next.Prefix, next.Count
	return listed, nil
}

// A revocation cannot move an owned package's anchor, and nor does the owner's
// next root. Until a claim does, a mirror can withhold that root and keep the
// package frozen with the revoked freshness key.

// recordRevoked notes the secrets that a revocation replaces. Those include the role's others
// that are at hand or still listed, as the thief may have them too.
func recordRevoked(ctx context.Context, tx *txn.Tx, top *txn.Repo, c *ceremony.Ceremony, intent ledger.Ceremony) (err error) {
	s, err := readSince(ctx, tx, top)
	if err != nil {
		return err
	}
	earlier, floor, err := s.revocations(ctx, tx, top)
	if err != nil {
		return err
	}
	tx.Channel.Floor = max(tx.Channel.Floor, floor)
	final := c.FinalRoot().Signed.Keys
	for _, id := range slices.Concat(strict.IDs(c.Root().Keys.Root), strict.IDs(c.Root().Keys.Targets)) {
		if final[id] == nil {
			tx.Channel.RevokedKeys = union(tx.Channel.RevokedKeys, []string{ledger.ShortKeyID(id)})
		}
	}
	revoked := map[string]bool{}
	// An outdated ledger lacks earlier revocations, and the secrets that were current after it.
	for _, id := range earlier {
		revoked[id] = !slices.Contains(tx.Channel.RevokedKeys, id)
	}
	for _, role := range keyring.Roles {
		if next := *intent.Secrets.Of(role); next != "" {
			atHand, err := tx.Secrets.All(ctx, role)
			if err != nil {
				return err
			}
			for _, secret := range atHand {
				revoked[secret.ID()] = secret.ID() != next
			}
			revoked[*tx.Channel.Secrets.Of(role)] = true
		}
	}
	if intent.Secrets.Freshness != "" {
		err = tx.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			revoked[row.Secrets.Freshness], revoked[row.FreshnessInAnchor()] = true, true
			return nil
		})
	}
	for id, is := range revoked {
		if is && id != "" && id != repair.LostSecret {
			tx.Channel.RevokedSecrets = union(tx.Channel.RevokedSecrets, []string{id})
		}
	}
	return err
}

// RevokedAnchorAdvice says how to get a revoked key out of a package's anchor.
func RevokedAnchorAdvice(name string, ownerMustSign bool) string {
	if ownerMustSign {
		return name + " still lists a former freshness key, which is revoked and lets a mirror freeze it; send its owner 'tufshard owner handover " + name +
			"' for 'tufshard owner sign --handover', and run 'tufshard owner claim' on what they return."
	}
	return "The anchor of " + name + " lists a revoked freshness key, which lets a mirror freeze it; run 'tufshard owner claim' on its owner's newest submission."
}
