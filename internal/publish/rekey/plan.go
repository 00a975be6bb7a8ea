package rekey

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// Roles lists what can be rotated.
var Roles = []string{metadata.ROOT, metadata.TARGETS, string(keys.Registrar), string(keys.Content), string(keys.Freshness)}

// Request asks for a change of keys, or of anything else that offline keys sign.
type Request struct {
	// Rotate names roles of Roles, whose keys or secrets are all replaced.
	Rotate []string
	// NewSecrets are the IDs of stored secrets to rotate to. Others are generated.
	NewSecrets []string
	// Algorithm is that of the keys that a rotation generates where Add gives none.
	Algorithm     keys.Algorithm
	Root, Targets QuorumChange
	// Revoke says that what is replaced or removed is stolen or lost.
	Revoke bool
	// BreakChain does without the current root keys. Every client then needs a new root.json.
	BreakChain bool

	Extend bool
	Bins   int
	Claims []*owner.Submission
	// Transfer lets Claims take packages from their owners.
	Transfer bool
	Release  []string

	// Keep names what a revocation keeps of the roles that the ledger lacks, as [Signed.Name] does.
	// Ask, if set, decides on those that neither it nor Memory confirms.
	Keep []string
	Ask  func(Signed) (keep bool, err error)

	// Memory, if set, checks and remembers what the keys at hand sign: a ledger can be set back too.
	Memory *ceremony.Memory
}

// QuorumChange changes the keys of the root or targets role.
type QuorumChange struct {
	Add []keys.PublicKey
	// Remove holds key IDs, or at least their first eight digits.
	Remove []string
	// Threshold is 0 to leave it.
	Threshold int
}

func (r Request) rotates(role string) bool { return slices.Contains(r.Rotate, role) }

// id is the same whenever the same is asked for.
func (r Request) id() string {
	text := fmt.Appendln(nil, r.Rotate, r.NewSecrets, r.Revoke, r.BreakChain, r.Extend, r.Bins, r.Release)
	for _, change := range []QuorumChange{r.Root, r.Targets} {
		text = fmt.Appendln(text, strict.IDs(subrepo.Quorum{Keys: change.Add}), change.Remove, change.Threshold)
	}
	for _, claim := range r.Claims {
		text = append(text, claim.Root().Draft...)
	}
	return fmt.Sprintf("%x", sha256.Sum256(text))
}

// keyPlan is a ceremony while it is drafted. Nothing of it is stored yet.
type keyPlan struct {
	*txn.Tx
	request Request
	ring    *keyring.Offline
	top     *txn.Repo

	ceremony *ceremony.Ceremony
	intent   ledger.Ceremony
	// since lists what the ledger lacks, and lastRoot and lastTargets are the highest versions known beyond it.
	since                 []Signed
	lastRoot, lastTargets int64
	revokedSince          []string
	// next holds the secrets that are rotated to, and generated those of them that are not stored.
	next, generated map[keys.Role]*keys.Secret
}

func planKeys(ctx context.Context, p *txn.Publisher, request Request, ring *keyring.Offline) (plan *keyPlan, err error) {
	err = p.RunAlone(ctx, txn.Rehearsal, func(tx *txn.Tx) error {
		ring.ForgetUnsaved()
		plan = &keyPlan{
			Tx: tx, request: request, ring: ring, next: map[keys.Role]*keys.Secret{}, generated: map[keys.Role]*keys.Secret{},
			ceremony: &ceremony.Ceremony{Revoke: request.Revoke, BreakChain: request.BreakChain},
			intent:   ledger.Ceremony{Started: tx.Now, Request: request.id()},
		}
		for _, part := range []func(context.Context) error{plan.readPublished, plan.catchUp, plan.chooseSecrets, plan.draftRoot, plan.draftTargets, plan.check} {
			if err := part(ctx); err != nil {
				return err
			}
		}
		return nil
	})
	return plan, err
}

func (plan *keyPlan) readPublished(ctx context.Context) (err error) {
	if plan.top, err = plan.LoadRepo(ctx, layout.Top); err != nil {
		return err
	}
	c := plan.ceremony
	for _, stored := range plan.top.Row.Roots {
		root, err := strict.ReadRoot(stored.Data)
		if err != nil {
			return err
		}
		if len(c.Roots) > 0 && root.Follows(c.Root()) != nil {
			c.Roots = nil // the chain was broken here
		}
		c.Roots = append(c.Roots, root)
	}
	c.Targets, err = strict.ReadTopTargets(plan.top.Targets.Data)
	return err
}

func (plan *keyPlan) draftRoot(context.Context) (err error) {
	c, request := plan.ceremony, plan.request
	current := c.Root().Keys
	listed := current
	if listed.Root, err = plan.changeQuorum(metadata.ROOT, current.Root, request.Root); err != nil {
		return err
	}
	if listed.Targets, err = plan.changeQuorum(metadata.TARGETS, current.Targets, request.Targets); err != nil {
		return err
	}
	if secret := plan.next[keys.Freshness]; secret != nil {
		listed.Freshness = subrepo.Only(secret.Derive(keys.Freshness, plan.top.Name).Public())
	}
	for _, id := range slices.Concat(strict.IDs(listed.Root), strict.IDs(listed.Targets)) {
		if plan.isRevoked(ledger.ShortKeyID(id)) {
			return fault.Input.Errorf("the key %.16s has been revoked, and cannot be current; leave it out, or if the channel lists it, revoke its role's keys again", id)
		}
	}
	superseded := plan.lastRoot > c.Root().Version
	if !superseded && !request.Extend && strict.SameQuorum(listed.Root, current.Root) && strict.SameQuorum(listed.Targets, current.Targets) && plan.next[keys.Freshness] == nil {
		return nil
	}
	draft := subrepo.Repo{Name: plan.top.Name, Roots: []subrepo.Role{{Version: max(c.Root().Version, plan.lastRoot)}}}
	if err := draft.SignRoot(listed, plan.Expiry(plan.Config.Lifetimes.Root)); err != nil {
		return fault.Input.Errorf("the change would lock clients out: %w", err)
	}
	root, err := strict.ReadRoot(draft.Root().Data)
	c.NextRoot = &root
	return fault.Input.Wrap(err)
}

func (plan *keyPlan) changeQuorum(role string, current subrepo.Quorum, change QuorumChange) (subrepo.Quorum, error) {
	next := subrepo.Quorum{Keys: slices.Clone(current.Keys), Threshold: cmp.Or(change.Threshold, current.Threshold)}
	if plan.request.rotates(role) {
		next.Keys = nil
	}
	for _, id := range change.Remove {
		before := len(next.Keys)
		next.Keys = slices.DeleteFunc(next.Keys, func(key keys.PublicKey) bool { return len(id) >= 8 && strings.HasPrefix(key.ID(), id) })
		if len(next.Keys) != before-1 {
			return next, fault.Input.Errorf("%.64q is not the ID of one %s key, or at least its first eight digits; see 'tufshard key list'", id, role)
		}
	}
	if len(next.Keys) < len(current.Keys) {
		plan.intent.Roles = append(plan.intent.Roles, role)
	}
	for _, key := range change.Add {
		if slices.Contains(strict.IDs(current), key.ID()) {
			return next, fault.Input.Errorf("%.8s is a %s key already", key.ID(), role)
		}
		next.Keys = append(next.Keys, key)
	}
	for plan.request.rotates(role) && len(change.Add) == 0 && len(next.Keys) < len(current.Keys) {
		key, err := plan.ring.Generate(role, cmp.Or(plan.request.Algorithm, keys.Ed25519))
		if err != nil {
			return next, err
		}
		next.Keys = append(next.Keys, key)
	}
	return next, nil
}

func (plan *keyPlan) draftTargets(ctx context.Context) error {
	c, request := plan.ceremony, plan.request
	next := c.Targets.Delegation
	bridges, err := plan.planOwners(ctx, &next)
	if err != nil {
		return err
	}
	if secret := plan.next[keys.Registrar]; secret != nil {
		next.Registrar = subrepo.Only(secret.Derive(keys.Registrar, plan.top.Name).Public())
	}
	if request.Bins != 0 {
		if next.Bins, err = plan.nextBins(request.Bins); err != nil {
			return fault.Input.Wrap(err)
		}
	}
	superseded := plan.lastTargets > c.Targets.Version
	if !superseded && !request.Extend && request.Bins+len(request.Claims)+len(request.Release) == 0 && plan.next[keys.Registrar] == nil &&
		strict.SameQuorum(c.Root().Keys.Targets, c.FinalRoot().Keys.Targets) {
		return nil
	}
	if len(bridges) > 0 {
		interim := c.Targets.Delegation
		interim.Owned = maps.Clone(interim.Owned)
		maps.Copy(interim.Owned, bridges)
		if err := plan.addTargets(interim); err != nil {
			return err
		}
	}
	return plan.addTargets(next)
}

func (plan *keyPlan) addTargets(d toplevel.Delegation) error {
	c := plan.ceremony
	draft := toplevel.Repo{Name: plan.top.Name, Targets: subrepo.Role{Version: max(c.FinalTargets().Version, plan.lastTargets)}}
	if err := draft.SignTargets(d, plan.Expiry(plan.Config.Lifetimes.Root)); err != nil {
		return err
	}
	targets, err := strict.ReadTopTargets(draft.Targets.Data)
	c.NextTargets = append(c.NextTargets, targets)
	return fault.Input.Wrap(err)
}

// nextBins takes a new prefix, because a snapshot may never drop an entry.
func (plan *keyPlan) nextBins(count int) (toplevel.Bins, error) {
	const entrySize = 48
	generation, _ := strconv.Atoi(strings.TrimPrefix(plan.ceremony.Targets.Bins.Prefix, index.FirstBinPrefix))
	bins := toplevel.Bins{Prefix: index.FirstBinPrefix + strconv.Itoa(max(generation, 1)+1), Count: count}
	switch err := bins.Check(); {
	case err != nil:
		return bins, err
	case count == plan.ceremony.Targets.Bins.Count:
		return bins, fmt.Errorf("the channel has %d bins already", count)
	case len(plan.top.Snapshot.Data)+count*entrySize > trust.MaxRoleSize:
		return bins, fmt.Errorf("%d more bins would lock clients out: the snapshot keeps the former ones too, and would pass %d bytes", count, trust.MaxRoleSize)
	}
	return bins, nil
}

func (plan *keyPlan) check(ctx context.Context) error {
	c := plan.ceremony
	plan.intent.ID = c.ID()
	switch {
	case !c.HasDrafts() && len(plan.next) == 0:
		return fault.Input.Errorf("that would change nothing")
	case c.Revoke && len(plan.intent.Roles) == 0:
		return fault.Input.Errorf("--revoke needs a key to remove or a role to rotate")
	case c.BreakChain && (!c.Revoke || !slices.Contains(plan.intent.Roles, metadata.ROOT)):
		return fault.Input.Errorf("--break-chain is only for revoking root keys")
	case len(c.Roots) >= trust.MaxNewRoots && c.NextRoot != nil && !c.BreakChain:
		return fault.Input.Errorf("another root would lock out clients that start from the first: they follow only %d", trust.MaxNewRoots)
	}
	return checkFeasible(ctx, plan.Tx, c, plan.intent, plan.request.Claims)
}
