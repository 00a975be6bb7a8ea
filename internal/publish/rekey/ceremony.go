// Package rekey changes keys and owners. Begin at [Change].
//
// Every such change is a ceremony, even one with nothing for offline keys to
// sign. It is drafted (plan.go), signed, and enacted in the top-level repo
// (enact.go). That commit records a rotation, which is then carried through the
// sub-repos (rotate.go). A revocation first sweeps the tree of a thief's files (sweep.go).
package rekey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
)

// maxOpenCeremonies keeps abandoned ones from filling the channel's state.
const maxOpenCeremonies = 32

// Outcome says what a change of keys did.
type Outcome struct {
	// Resumed says that an interrupted change was finished, and no other begun.
	Resumed bool     `json:"resumed"`
	Changes []string `json:"changes"`
	Rotated []string `json:"rotated"`
	Revoked []string `json:"revoked"`
	// NewFiles hold the keys and secrets that were generated.
	NewFiles []string       `json:"new_files"`
	Secrets  ledger.Secrets `json:"secrets"`
	// Repos counts the sub-repos that got a new root.
	Repos int `json:"repos"`
	// Overruled lists the files that were deleted or restored because the ledger disagreed.
	Overruled []string `json:"overruled"`
	// SetBack names the packages that had signed work in the tree which the ledger lacked, and that is now undone.
	SetBack []string `json:"set_back"`
	// Since lists what offline keys had signed that the ledger lacked.
	Since []Signed `json:"since"`
	// NewRootFile is the repo's root.json, if it was replaced.
	NewRootFile string `json:"new_root_file"`
	// OwnersMustSign are the owned packages that still list a former freshness key.
	OwnersMustSign []string `json:"owners_must_sign"`
	// RevokedAnchors are the owned packages whose anchors list a revoked freshness key.
	RevokedAnchors []string `json:"revoked_anchors"`
}

// Err is set if the freshness secret was revoked, and clients still accept it for some packages.
func (o Outcome) Err() error {
	if len(o.RevokedAnchors) == 0 || !slices.Contains(o.Revoked, string(keys.Freshness)) {
		return nil
	}
	return fmt.Errorf("the revoked freshness secret still counts for %s until the owners sign new roots and 'tufshard owner claim' anchors those",
		strings.Join(o.RevokedAnchors, ", "))
}

// Change does a whole ceremony with the keys at hand, and changes nothing
// unless they are enough. If the same was interrupted, it finishes that instead.
func Change(ctx context.Context, p *txn.Publisher, request Request, ring *keyring.Offline) (outcome Outcome, err error) {
	if request.rotates(string(keyring.Ledger)) {
		return rotateLedger(ctx, p, request)
	}
	if outcome.Resumed, err = isUnderWay(ctx, p, request); err != nil {
		return outcome, err
	}
	if outcome.Resumed {
		return outcome, completeRotation(ctx, p, &outcome)
	}
	plan, err := planKeys(ctx, p, request, ring)
	if err != nil {
		return outcome, err
	}
	outcome.Since = plan.since
	recalled, err := plan.sign(ctx)
	if err != nil {
		return outcome, err
	}
	if err := plan.ceremony.CheckSigned(); err != nil {
		if len(plan.ceremony.Disowned) > 0 {
			err = fmt.Errorf("%w\nthe tree has roots that the ledger lacks, and the next must follow them; if those list a thief's root keys, "+
				"run 'tufshard key rotate root --revoke --break-chain'", err)
		}
		return outcome, ring.Explain(fmt.Errorf("%w\nname the keys' folder with --offline-keys or single keys with --key, or collect signatures in a file with --ceremony FILE", err))
	}
	if outcome.NewFiles, err = plan.store(); err != nil {
		return outcome, err
	}
	recalled.Signed()
	if err = publishCeremony(ctx, p, plan.ceremony, plan.intent, request.Claims, &outcome); err == nil {
		recalled.Published()
	}
	outcome.Changes = slices.Concat(recalled.Reversals, outcome.Changes)
	return outcome, err
}

func (plan *keyPlan) sign(ctx context.Context) (recalled *ceremony.Recollection, err error) {
	if plan.request.Memory == nil {
		_, err = plan.ceremony.Sign(ctx, plan.ring)
		return &ceremony.Recollection{}, err
	}
	_, recalled, err = plan.request.Memory.Sign(ctx, plan.ceremony, plan.ring)
	return recalled, err
}

func isUnderWay(ctx context.Context, p *txn.Publisher, request Request) (bool, error) {
	channel, err := p.Ledger.Channel(ctx)
	if err != nil || channel.Rotation == nil {
		return false, err
	}
	for _, role := range keyring.Roles {
		// The secret that was being rotated to can be lost as well.
		if _, err := p.Secrets.Secret(ctx, role, *channel.Secrets.Of(role)); errors.Is(err, keyring.ErrMissing) && request.Revoke && request.rotates(string(role)) {
			return false, nil
		}
	}
	begun := channel.Rotation.Roles
	if request.Revoke {
		begun = channel.Rotation.Revoked
	}
	covered := len(request.Rotate) > 0 && !slices.ContainsFunc(request.Rotate, func(role string) bool { return !slices.Contains(begun, role) })
	plain := Request{Rotate: request.Rotate, Revoke: request.Revoke}
	return channel.Rotation.Request == request.id() || covered && plain.id() == request.id(), nil
}

// StartCeremony writes the file for key holders to sign, and returns the
// ceremony and the files of any keys and secrets that were generated for it.
func StartCeremony(ctx context.Context, p *txn.Publisher, request Request, ring *keyring.Offline, file string) (*ceremony.Ceremony, []string, error) {
	if err := keyring.CheckAbsent(file); err != nil {
		return nil, nil, err
	}
	plan, err := planKeys(ctx, p, request, ring)
	if err != nil {
		return nil, nil, err
	}
	for _, signed := range plan.since {
		p.Warnf("%s", signed.Verdict())
	}
	if !plan.ceremony.HasDrafts() {
		return nil, nil, fault.Input.Errorf("no offline key has to sign that; run it without a ceremony file")
	}
	newFiles, err := plan.store()
	if err == nil {
		err = p.RunAlone(ctx, keyMode(plan.ceremony.Revoke), func(tx *txn.Tx) error {
			open := slices.DeleteFunc(tx.Channel.Ceremonies, func(c ledger.Ceremony) bool { return c.ID == plan.intent.ID })
			open = append(open, plan.intent)
			tx.Channel.Ceremonies = open[max(0, len(open)-maxOpenCeremonies):]
			tx.Journal("ceremony", "started "+plan.intent.ID)
			return nil
		})
	}
	if err != nil {
		return nil, nil, err
	}
	return plan.ceremony, newFiles, plan.ceremony.Write(file)
}

// FinishCeremony publishes a ceremony that this repo started, once it has
// enough signatures. If that was interrupted, it finishes it.
func FinishCeremony(ctx context.Context, p *txn.Publisher, c *ceremony.Ceremony) (outcome Outcome, err error) {
	var intent ledger.Ceremony
	err = p.RunAlone(ctx, txn.Rehearsal, func(tx *txn.Tx) error {
		if outcome.Resumed = tx.Channel.Rotation != nil && tx.Channel.Rotation.Ceremony == c.ID(); outcome.Resumed {
			return nil
		}
		if _, err := loadTopFor(ctx, tx, c); err != nil {
			return err
		}
		i := slices.IndexFunc(tx.Channel.Ceremonies, func(open ledger.Ceremony) bool { return open.ID == c.ID() })
		if i < 0 {
			return fault.Input.Errorf("this repo did not start ceremony %s, or has cancelled it; the file may have been altered, so start another", c.ID())
		}
		intent = tx.Channel.Ceremonies[i]
		if err := c.CheckSigned(); err != nil {
			return fmt.Errorf("%w\nhave more key holders run 'tufshard ceremony sign'", err)
		}
		return checkFeasible(ctx, tx, c, intent, nil)
	})
	if err == nil && !outcome.Resumed {
		err = checkSecrets(ctx, p, intent.Secrets)
	}
	switch {
	case err != nil:
		return outcome, err
	case outcome.Resumed:
		return outcome, completeRotation(ctx, p, &outcome)
	}
	return outcome, publishCeremony(ctx, p, c, intent, nil, &outcome)
}

// CancelCeremony forgets an open ceremony, which can then no longer be finished.
func CancelCeremony(ctx context.Context, p *txn.Publisher, id string) error {
	return p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
		open := len(tx.Channel.Ceremonies)
		tx.Channel.Ceremonies = slices.DeleteFunc(tx.Channel.Ceremonies, func(c ledger.Ceremony) bool { return c.ID == id })
		if len(tx.Channel.Ceremonies) == open {
			return fault.Input.Errorf("no open ceremony has the ID %.64q; 'tufshard status' lists them", id)
		}
		tx.Journal("ceremony", "cancelled "+id)
		return nil
	})
}

// keyMode has a revocation overrule the tree.
func keyMode(revoke bool) txn.Mode {
	if revoke {
		return txn.Overruling
	}
	return txn.Normal
}

// loadWithRoot returns a repo and its newest root.
func loadWithRoot(ctx context.Context, tx *txn.Tx, path layout.Repo) (*txn.Repo, strict.Root, error) {
	r, err := tx.LoadRepo(ctx, path)
	if err != nil {
		return nil, strict.Root{}, err
	}
	root, err := strict.ReadRoot(r.Root().Data)
	return r, root, err
}

// loadTopFor returns the top-level repo if it is the one that c continues.
func loadTopFor(ctx context.Context, tx *txn.Tx, c *ceremony.Ceremony) (*txn.Repo, error) {
	top, root, err := loadWithRoot(ctx, tx, layout.Top)
	if err != nil {
		return nil, err
	}
	if c.Root().Repo != top.Name {
		return nil, fault.Input.Errorf("the ceremony is of another channel: %.200s", c.Root().Repo)
	}
	targets, err := strict.ReadTopTargets(top.Targets.Data)
	if err != nil {
		return nil, err
	}
	halfDone := len(c.NextTargets) == 2 && targets.Same(c.NextTargets[0].Role)
	// A revocation may start from roles that it keeps from the tree.
	rootKept := c.Revoke && slices.ContainsFunc(c.Roots, func(known strict.Root) bool { return known.Same(root.Role) })
	targetsKept := c.Revoke && c.Targets.Version > targets.Version
	if !root.Same(c.Root().Role) && !rootKept || !targets.Same(c.Targets.Role) && !halfDone && !targetsKept {
		return nil, fault.Input.Errorf("the ceremony is outdated: it continues root %d and targets %d, and the channel has root %d and targets %d; "+
			"unless it has been published already, start another", c.Root().Version, c.Targets.Version, root.Version, targets.Version)
	}
	return top, c.CheckExpiry(tx.Now)
}

// checkFeasible rehearses whatever could stop a ceremony half-way, apart from its new secrets.
func checkFeasible(ctx context.Context, tx *txn.Tx, c *ceremony.Ceremony, intent ledger.Ceremony, submissions []*owner.Submission) error {
	if err := checkSecrets(ctx, tx.Publisher, secretsNeededBy(tx, c, intent)); err != nil {
		return err
	}
	if err := cmp.Or(checkUnpublished(ctx, tx, c), release.Claim(ctx, tx, c.Claims, submissions)); err != nil {
		return err
	}
	if !c.Revoke {
		return tx.CheckTree(ctx)
	}
	if err := keepOwners(ctx, tx, c); err != nil {
		return err
	}
	top, err := tx.Ledger.Repos(ctx, layout.Top)
	if err == nil && intent.Secrets.Freshness == "" && errors.Is(tx.CheckNotAhead(ctx, layout.Top, top[layout.Top]), fault.Verification) {
		tx.Warnf("the tree has a top-level timestamp that the ledger has not signed; " +
			"clients that saw a later one on a mirror recover only after 'tufshard key rotate freshness --revoke'")
	}
	return err
}
