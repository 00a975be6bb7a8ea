package ceremony

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// draft is a role that is being signed.
type draft interface {
	Cosign(...*keys.Signer) error
	SignedBy(subrepo.Quorum) []string
}

// Need is one threshold that a draft has to meet.
type Need struct {
	Role    string `json:"role"`
	Version int64  `json:"version"`
	// Keys is "current" or "new".
	Keys      string   `json:"keys"`
	Threshold int      `json:"threshold"`
	KeyIDs    []string `json:"key_ids"`
	SignedBy  []string `json:"signed_by"`
	// Optional is for keys that may be lost.
	Optional bool `json:"optional"`

	draft  draft
	quorum subrepo.Quorum
}

// met reports whether the need no longer holds up the ceremony.
func (n Need) met() bool { return n.Optional || len(n.SignedBy) >= n.Threshold }

func (n Need) String() string {
	ids := make([]string, len(n.KeyIDs))
	for i, id := range n.KeyIDs {
		if ids[i] = fmt.Sprintf("%.8s", id); slices.Contains(n.SignedBy, id) {
			ids[i] += " signed"
		}
	}
	need := map[bool]string{false: "needed", true: "wanted, if they are not lost,"}[n.Optional]
	return fmt.Sprintf("%s %d has %d of %d %s from the %s %[1]s keys (%[7]s)", n.Role, n.Version, len(n.SignedBy), n.Threshold, need, n.Keys, strings.Join(ids, ", "))
}

// Needs lists the old and the new threshold of every draft.
func (c *Ceremony) Needs() (needs []Need) {
	add := func(role string, version int64, d draft, current, next subrepo.Quorum, mayBeLost bool) {
		need := func(whose string, quorum subrepo.Quorum, optional bool) {
			needs = append(needs, Need{role, version, whose, quorum.Threshold, strict.IDs(quorum), d.SignedBy(quorum), optional, d, quorum})
		}
		changes := !strict.SameQuorum(current, next)
		if need("current", current, changes && mayBeLost); changes {
			need("new", next, false)
		}
	}
	current, next := c.Root().Keys, c.FinalRoot().Keys
	if c.NextRoot != nil {
		add(metadata.ROOT, c.NextRoot.Version, c.NextRoot, c.lastRoot().Keys.Root, next.Root, c.BreakChain)
	}
	for i := range c.NextTargets {
		// Only the last is published together with the next root.
		keys := current
		if i == len(c.NextTargets)-1 {
			keys = next
		}
		add(metadata.TARGETS, c.NextTargets[i].Version, &c.NextTargets[i], current.Targets, keys.Targets, c.Revoke)
	}
	return needs
}

// Sign signs with each key at hand that the ceremony has a use for, and returns their IDs.
func (c *Ceremony) Sign(ctx context.Context, ring *keyring.Offline) (used []string, err error) {
	for _, need := range c.Needs() {
		signed := need.draft.SignedBy(need.quorum)
		for _, signer := range ring.Find(ctx, need.quorum.Keys...) {
			if used = append(used, signer.ID()); slices.Contains(signed, signer.ID()) {
				continue
			}
			if err := need.draft.Cosign(signer); err != nil {
				return nil, err
			}
		}
	}
	slices.Sort(used)
	return slices.Compact(used), nil
}

// CheckSigned refuses a ceremony that lacks signatures.
func (c *Ceremony) CheckSigned() error {
	var unmet []error
	for _, need := range c.Needs() {
		if !need.met() {
			unmet = append(unmet, fault.Input.Errorf("too few signatures: %s", need))
		}
	}
	return errors.Join(unmet...)
}

// merge takes the valid signatures of another copy.
func (c *Ceremony) merge(other *Ceremony) (err error) {
	current, next := c.Root().Keys, c.FinalRoot().Keys
	if c.NextRoot != nil {
		err = c.NextRoot.Merge(other.NextRoot.Role, strict.Either(c.lastRoot().Keys.Root, next.Root))
	}
	for i := range c.NextTargets {
		err = errors.Join(err, c.NextTargets[i].Merge(other.NextTargets[i].Role, strict.Either(current.Targets, next.Targets)))
	}
	return err
}
