package rekey

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
)

// The ledger may be older than the tree, and offline keys may have signed since: the
// operator's own, or stolen ones. Either way no version may be signed twice. Only a
// revocation goes on from there. It keeps what is confirmed, and supersedes the rest.

// Signed is a root or a targets role that the tree has and the ledger lacks.
type Signed struct {
	Role    string `json:"role"`
	Version int64  `json:"version"`
	// Changes are against the version before.
	Changes []string `json:"changes"`
	// Confirmed says that a signer's memory or the operator vouches for it.
	Confirmed bool `json:"confirmed"`
}

// Name is how --keep names it.
func (s Signed) Name() string { return fmt.Sprintf("%s:%d", s.Role, s.Version) }

func (s Signed) String() string {
	return fmt.Sprintf("%s %d: %s", s.Role, s.Version, cmp.Or(strings.Join(s.Changes, " "), "Changes only the expiry."))
}

// Verdict says what a revocation makes of it.
func (s Signed) Verdict() string {
	if s.Confirmed {
		return "KEPT, though the ledger lacked it: " + s.String()
	}
	return fmt.Sprintf("NOT CONFIRMED, so it may be a thief's; unless a later version is kept, it is superseded (--keep %s keeps it): %s", s.Name(), s)
}

// since is what offline keys have signed after the ledger's top level.
type since struct {
	// roots continue the ledger's chain, and targets are in rising order.
	roots   []strict.Root
	targets []strict.TopTargets
	// lastRoot and lastTargets also count those that cannot be read as tufshard's own.
	lastRoot, lastTargets int64
	listing               repair.Listing
}

// revocations returns what this host and the tree know of revocations, which the ledger may lack.
func (s since) revocations(ctx context.Context, tx *txn.Tx, top *txn.Repo) (revoked []string, floor int64, err error) {
	targets, err := strict.ReadTopTargets(top.Targets.Data)
	if err == nil {
		revoked, floor, err = repair.Revocations(ctx, tx, s.listing, append([]strict.TopTargets{targets}, s.targets...))
	}
	return union(revoked, tx.Secrets.Revoked()), floor, err
}

func (s since) isEmpty() bool { return s.lastRoot+s.lastTargets == 0 }

func readSince(ctx context.Context, tx *txn.Tx, top *txn.Repo) (s since, err error) {
	if s.listing, err = repair.List(ctx, tx.Store, layout.Top.Dir()); err != nil {
		return s, err
	}
	chain, err := repair.Chain(ctx, tx, layout.Top, top.Root().Data)
	if err != nil {
		return s, err
	}
	for i, root := range chain[1:] {
		if exact, err := strict.ReadRoot(root.Raw); err == nil && len(s.roots) == i {
			s.roots = append(s.roots, exact)
		}
		s.lastRoot = root.Version
	}
	isNewer := func(version int64) bool {
		return version > top.Targets.Version && version-top.Targets.Version < ceremony.MaxSkip
	}
	for found, err := range repair.Versions[role.Targets](ctx, tx, s.listing, layout.Top, metadata.TARGETS, isNewer) {
		if err != nil {
			return s, err
		}
		if !slices.ContainsFunc(chain, func(root *trust.Root) bool {
			return found.Verify(role.AuthorityOf(root.Signed, metadata.TARGETS)) == nil
		}) {
			continue
		}
		if exact, err := strict.ReadTopTargets(found.Raw); err == nil && len(s.targets) < maxSince {
			s.targets = slices.Insert(s.targets, 0, exact)
		}
		s.lastTargets = max(s.lastTargets, found.Version)
	}
	return s, nil
}

// maxSince limits the targets roles that are listed and can be kept.
const maxSince = 1024

// checkUnpublished keeps a ceremony from giving a version a second content.
func checkUnpublished(ctx context.Context, tx *txn.Tx, c *ceremony.Ceremony) error {
	top, err := tx.LoadRepo(ctx, layout.Top)
	if err != nil {
		return err
	}
	s, err := readSince(ctx, tx, top)
	if err != nil || s.isEmpty() {
		return err
	}
	if !c.Revoke || s.lastRoot > c.Root().Version && s.lastRoot >= c.FinalRoot().Version ||
		s.lastTargets > c.Targets.Version && (len(c.NextTargets) == 0 || s.lastTargets >= c.NextTargets[0].Version) {
		return txn.TreeAheadError(fmt.Sprintf("offline keys have signed up to root %d and targets %d, and the ledger has %d and %d",
			max(s.lastRoot, top.Root().Version), max(s.lastTargets, top.Targets.Version), top.Root().Version, top.Targets.Version))
	}
	return nil
}

// catchUp makes a revocation start from the newest roles that are confirmed, and end above all others.
func (plan *keyPlan) catchUp(ctx context.Context) error {
	c, request := plan.ceremony, plan.request
	if !c.Revoke {
		return nil
	}
	s, err := readSince(ctx, plan.Tx, plan.top)
	if err == nil {
		plan.revokedSince, _, err = s.revocations(ctx, plan.Tx, plan.top)
	}
	var witness ceremony.Witness
	if err == nil && request.Memory != nil {
		witness, err = request.Memory.Witness(plan.ring, slices.Concat(c.Roots, s.roots))
	}
	if err != nil {
		return err
	}
	ledgerRoot, ledgerTargets := c.Root(), c.Targets
	c.Disowned, plan.lastRoot, plan.lastTargets = s.roots, max(s.lastRoot, witness.Root), max(s.lastTargets, witness.Targets)
	for i, root := range s.roots {
		before := append([]strict.Root{ledgerRoot}, s.roots...)[i]
		found := Signed{metadata.ROOT, root.Version, ceremony.Differences(before, root, ledgerTargets, ledgerTargets), witness.Confirms(root.Version, root.Draft)}
		if keep, err := plan.confirm(found); err != nil {
			return err
		} else if keep {
			c.Roots, c.Disowned = slices.Concat(c.Roots, s.roots[len(s.roots)-len(c.Disowned):i+1]), s.roots[i+1:]
		}
	}
	for i, targets := range s.targets {
		before := append([]strict.TopTargets{ledgerTargets}, s.targets...)[i]
		found := Signed{metadata.TARGETS, targets.Version, ceremony.Differences(ledgerRoot, ledgerRoot, before, targets), witness.Confirms(targets.Version, targets.Draft)}
		if keep, err := plan.confirm(found); err != nil {
			return err
		} else if keep {
			c.Targets = targets
		}
	}
	if c.BreakChain {
		c.Disowned = nil
	}
	return plan.checkCaughtUp(ledgerRoot, ledgerTargets)
}

func (plan *keyPlan) confirm(found Signed) (keep bool, err error) {
	if found.Confirmed = found.Confirmed || slices.Contains(plan.request.Keep, found.Name()); !found.Confirmed && plan.request.Ask != nil {
		found.Confirmed, err = plan.request.Ask(found)
	}
	plan.since = append(plan.since, found)
	return found.Confirmed, err
}

func (plan *keyPlan) checkCaughtUp(ledgerRoot strict.Root, ledgerTargets strict.TopTargets) error {
	c := plan.ceremony
	for _, name := range plan.request.Keep {
		if !slices.ContainsFunc(plan.since, func(s Signed) bool { return s.Name() == name }) {
			return fault.Input.Errorf("--keep %.40s: the tree has no such role that the ledger lacks; give root:VERSION or targets:VERSION", name)
		}
	}
	switch chained := c.Root().Version + int64(len(c.Disowned)); {
	case !c.Targets.Meets(c.Root().Keys.Targets):
		return fault.Input.Errorf("the keys of root %d have not signed targets %d; keep both or neither of a change of the targets keys", c.Root().Version, c.Targets.Version)
	case plan.lastRoot > chained && !c.BreakChain:
		return fault.Verification.Errorf("root %d has been published, and the tree has no chain to it that tufshard can continue; if it is yours, "+
			"copy %s and those after it back from a mirror; if not, run 'tufshard key rotate root --revoke --break-chain'", plan.lastRoot, layout.Top.Role(metadata.ROOT, chained+1))
	}
	// The ledger's secret may have been revoked since, and must not become current again.
	var missing []string
	for role, replaced := range map[keys.Role]bool{
		keys.Freshness: !strict.SameQuorum(c.Root().Keys.Freshness, ledgerRoot.Keys.Freshness),
		keys.Registrar: !strict.SameQuorum(c.Targets.Registrar, ledgerTargets.Registrar),
		keys.Content:   false,
	} {
		if (replaced || plan.isRevoked(*plan.Channel.Secrets.Of(role))) && !plan.request.rotates(string(role)) {
			missing = append(missing, string(role))
		}
	}
	if len(missing) > 0 {
		return fault.Input.Errorf("secrets of this ledger have been replaced since it was saved; run 'tufshard key rotate %s --revoke'", strings.Join(union(missing, plan.request.Rotate), " "))
	}
	return nil
}

// isRevoked knows of a secret or a key from the ledger, the tree or this host's marks.
func (plan *keyPlan) isRevoked(id string) bool {
	return slices.Contains(plan.Channel.Revoked(), id) || slices.Contains(plan.revokedSince, id) || plan.Secrets.IsRevoked(id)
}

// keepOwners brings the ledger's owned packages to what the kept targets and their owners have
// signed. It takes nothing that online keys alone could have made.
func keepOwners(ctx context.Context, tx *txn.Tx, c *ceremony.Ceremony) error {
	for target, anchor := range c.Targets.Owned {
		path, _ := layout.RepoOfAnchor(target)
		if next, stays := c.FinalTargets().Owned[target]; stays && next.SHA256 != anchor.SHA256 {
			continue // this ceremony claims it anew
		}
		if err := repair.AdoptOwned(ctx, tx, path, anchor); err != nil {
			return err
		}
	}
	return nil
}
