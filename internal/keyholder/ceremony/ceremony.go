// Package ceremony is the file that offline key holders sign, each on their own machine.
//
// It holds the published top-level root and targets, and drafts of the next.
// It is untrusted input to everyone: [Read] accepts only roles that it fully
// understands, and [Ceremony.Summary] is computed from the bytes to be signed.
package ceremony

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/subrepo"
)

// Ceremony is one change of the offline-signed roles.
type Ceremony struct {
	// Roots is the published chain, and Targets the published role.
	Roots   []strict.Root
	Targets strict.TopTargets

	// Disowned are the roots that someone has published after Roots. Nothing that they say is
	// kept, but clients may have seen them, so the next root follows them.
	Disowned []strict.Root

	// NextRoot is nil if the root stays.
	NextRoot *strict.Root
	// NextTargets has two versions for a transfer. The first anchors the package
	// in a root that accepts both owners, so that clients never fail in between.
	NextTargets []strict.TopTargets
	// Claims are the first releases of new owners, which hold the new anchors.
	Claims []*owner.Roles

	// Revoke says that the keys that leave are stolen or lost.
	Revoke bool
	// BreakChain says that the current root keys do not sign the next root.
	BreakChain bool
}

// Root returns the newest published root.
func (c *Ceremony) Root() strict.Root { return c.Roots[len(c.Roots)-1] }

// lastRoot returns the root whose keys must sign the next.
func (c *Ceremony) lastRoot() strict.Root {
	if len(c.Disowned) > 0 {
		return c.Disowned[len(c.Disowned)-1]
	}
	return c.Root()
}

// FinalRoot returns the root that is in force afterwards.
func (c *Ceremony) FinalRoot() strict.Root {
	if c.NextRoot != nil {
		return *c.NextRoot
	}
	return c.Root()
}

// FinalTargets returns the targets role that is in force afterwards.
func (c *Ceremony) FinalTargets() strict.TopTargets {
	if len(c.NextTargets) > 0 {
		return c.NextTargets[len(c.NextTargets)-1]
	}
	return c.Targets
}

// HasDrafts reports whether there is anything to sign.
func (c *Ceremony) HasDrafts() bool { return c.NextRoot != nil || len(c.NextTargets) > 0 }

// ID is a fingerprint of everything that matters but the key holders' signatures.
func (c *Ceremony) ID() string {
	hash := sha256.New()
	add := func(part []byte) { _, _ = fmt.Fprintf(hash, "%d:%s", len(part), part) }
	add(fmt.Append(nil, c.Revoke, c.BreakChain, len(c.NextTargets)))
	add(c.Root().Draft)
	add(c.FinalRoot().Draft)
	add(c.Targets.Draft)
	for _, root := range c.Disowned {
		add(root.Draft)
	}
	for _, targets := range c.NextTargets {
		add(targets.Draft)
	}
	for _, claim := range c.Claims {
		add(fmt.Append(nil, claim.Base))
		add(claim.Targets.Raw)
		for _, root := range claim.Roots {
			add(root.Raw)
		}
	}
	return hex.EncodeToString(hash.Sum(nil)[:16])
}

// check refuses a ceremony whose parts do not fit together.
func (c *Ceremony) check() error {
	first := c.Roots[0]
	if !strings.HasSuffix(first.Repo, "/"+string(layout.Top)) {
		return fmt.Errorf("its root is of %.200q, not of a channel", first.Repo)
	}
	err := first.CheckSelfSigned()
	for i, chain := 1, slices.Concat(c.Roots, c.Disowned); i < len(chain) && err == nil; i++ {
		err = chain[i].Follows(chain[i-1])
	}
	switch {
	case err != nil:
		return err
	case c.Targets.Repo != first.Repo || !c.Targets.Meets(c.Root().Keys.Targets):
		return errors.New("what it gives as the published targets is not signed by the root's targets keys")
	case len(c.Disowned) > 0 && (!c.Revoke || c.NextRoot == nil):
		return errors.New("it disowns roots, and is no revocation that replaces them")
	case c.NextRoot != nil && (c.NextRoot.Repo != first.Repo || !follows(c.NextRoot.Version, c.lastRoot().Version, c.BreakChain && c.Revoke)):
		return errors.New("its new root does not follow the published one")
	case len(c.NextTargets) == 0 && !strict.SameQuorum(c.Root().Keys.Targets, c.FinalRoot().Keys.Targets):
		return errors.New("it changes the targets keys and has no targets for them to sign, which would lock clients out")
	case !c.HasDrafts():
		return errors.New("it has nothing to sign")
	}
	return c.checkTargets()
}

// MaxSkip limits the versions that a revocation leaves out, so that none can use them all up.
const MaxSkip = 1 << 32

func follows(version, before int64, maySkip bool) bool {
	return version == before+1 || maySkip && version > before && version-before <= 2*MaxSkip
}

func (c *Ceremony) checkTargets() error {
	before := c.Targets
	for _, next := range c.NextTargets {
		if next.Repo != before.Repo || !follows(next.Version, before.Version, c.Revoke) {
			return errors.New("its new targets do not follow the published ones")
		}
		if next.Bins.Count != before.Bins.Count && next.Bins.Prefix == before.Bins.Prefix {
			return errors.New("it changes the number of bins and not their names, which would lock clients out")
		}
		for path, anchor := range next.Owned {
			if sameFile(before.Owned[path], anchor) {
				continue
			}
			channel := strings.TrimSuffix(next.Repo, string(layout.Top))
			if root, ok := c.Anchor(anchor); !ok || layout.Repo(root.Repo).AnchorTarget() != channel+path {
				return fmt.Errorf("it does not hold the root that it would sign as %s", path)
			}
		}
		before = next
	}
	if len(c.NextTargets) > 1 && !c.isTransfer() {
		return errors.New("it has two new targets, and the first is not just the bridge of a transfer")
	}
	return nil
}

// isTransfer reports whether the first new targets only move owned packages
// to bridges, which the second leave again. Nothing else needs two versions.
func (c *Ceremony) isTransfer() bool {
	interim, final := c.NextTargets[0], c.FinalTargets()
	if interim.Bins != c.Targets.Bins || !strict.SameQuorum(interim.Registrar, c.Targets.Registrar) || len(interim.Owned) != len(c.Targets.Owned) {
		return false
	}
	bridged := false
	for path, anchor := range interim.Owned {
		old, was := c.Targets.Owned[path]
		if was && sameFile(old, anchor) {
			continue
		}
		last, stays := final.Owned[path]
		if !was || !stays || sameFile(last, anchor) || sameFile(last, old) {
			return false
		}
		bridged = true
	}
	return bridged
}

func sameFile(a, b subrepo.Target) bool { return a.SHA256 == b.SHA256 && a.Length == b.Length }

// Anchor returns the claimed root that a target names.
func (c *Ceremony) Anchor(target subrepo.Target) (strict.Root, bool) {
	for _, claim := range c.Claims {
		for _, root := range claim.Roots {
			if sameFile(subrepo.NewTarget(root.Raw), target) {
				return root, true
			}
		}
	}
	return strict.Root{}, false
}

// CheckChannel refuses a ceremony whose published roots do not include one that the caller trusts.
func (c *Ceremony) CheckChannel(trusted strict.Root) error {
	if !slices.ContainsFunc(c.Roots, func(root strict.Root) bool { return root.Same(trusted.Role) }) {
		return fault.Verification.Errorf("the ceremony does not continue from the given root: it is forged, outdated or of another channel")
	}
	return nil
}

// CheckExpiry refuses drafts that would be published expired.
func (c *Ceremony) CheckExpiry(now time.Time) error {
	if c.NextRoot != nil && !c.NextRoot.Expires.After(now) || len(c.NextTargets) > 0 && !c.FinalTargets().Expires.After(now) {
		return fault.Input.Errorf("the ceremony is outdated: its roles have expired, and would lock clients out; start another")
	}
	return nil
}
