package trust

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Root is a decoded root.
type Root = role.Role[role.Root]

// ParseShipped checks the root.json that a channel's operator hands out, and returns the channel's ID.
func ParseShipped(raw []byte) (root *Root, id string, err error) {
	if len(raw) > MaxRootSize {
		return nil, "", fault.Input.Errorf("the root is longer than the %d bytes allowed", MaxRootSize)
	}
	if root, err = role.Decode[role.Root](raw); err != nil {
		return nil, "", fault.Input.Errorf("the root is not a TUF root.json: %w", err)
	}
	id, repo, _ := strings.Cut(root.Repo, "/")
	if bytes, _ := hex.DecodeString(id); len(bytes) != 16 || hex.EncodeToString(bytes) != id || layout.Repo(repo) != layout.Top {
		return nil, "", fault.Input.Errorf("the root is of %.150q, not of a channel; use the root.json that the channel's operator hands out",
			cmp.Or(root.Repo, "another kind of TUF repository"))
	}
	if err := Signs(root, root); err != nil {
		return nil, "", fault.Verification.Errorf("the shipped root was altered: %w", err)
	}
	return root, id, nil
}

// Fingerprint is how people name a root: the SHA-256 of its file.
func Fingerprint(raw []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(raw)) }

// Signs checks a root against the root keys of another, or its own.
func Signs(by, root *Root) error { return root.Verify(role.AuthorityOf(by.Signed, metadata.ROOT)) }

// MaySkipTo reports whether later is newer than the anchor, and has root keys that the anchor's have handed
// over to. Of the roots between, oldest first, only those that change the root keys are checked.
func MaySkipTo(anchor, later []byte, between [][]byte) bool {
	from, fromErr := role.Decode[role.Root](anchor)
	to, toErr := role.Decode[role.Root](later)
	if fromErr != nil || toErr != nil || to.Version <= from.Version {
		return false
	}
	for ; len(between) > 0 && !sameRootKeys(from, to); between = between[1:] {
		next, err := role.Decode[role.Root](between[0])
		if err == nil && next.Version > from.Version && next.Repo == from.Repo && !sameRootKeys(from, next) && Signs(from, next) == nil {
			from = next
		}
	}
	return sameRootKeys(from, to) && to.Version >= from.Version
}

func sameRootKeys(a, b *Root) bool {
	return keysOf(role.AuthorityOf(a.Signed, metadata.ROOT)) == keysOf(role.AuthorityOf(b.Signed, metadata.ROOT))
}

// Follows is the rule by which trust passes from one root to the next.
func Follows(before, next *Root) error {
	// Stops a takeover by anyone who lacks the old root keys.
	if err := Signs(before, next); err != nil {
		return fmt.Errorf("version %d is not signed by the keys of root %d: %w", next.Version, before.Version, err)
	}
	// Stops a root that hands the repo to keys that nobody holds.
	if err := Signs(next, next); err != nil {
		return fmt.Errorf("version %d is not signed by its own keys: %w", next.Version, err)
	}
	// Stops a replayed root, and a jump over one that revoked a key.
	if next.Version != before.Version+1 {
		return fmt.Errorf("version %d does not follow version %d", next.Version, before.Version)
	}
	// Stops another repo's root, where the two share their keys.
	if next.Repo != before.Repo {
		return fmt.Errorf("it belongs to %.150q, not to %q", next.Repo, before.Repo)
	}
	return nil
}

// Ancestry returns the roots that lead to a trusted one, oldest first and ending with
// it. Nothing signs a root's predecessor, so they are history and not trust. The
// source ends the walk with ErrEndOfChain.
func Ancestry(ctx context.Context, source Source, root *Root) ([]*Root, error) {
	chain := []*Root{root}
	for len(chain) <= MaxNewRoots && chain[0].Version > 1 {
		err := source.get(ctx, File{metadata.ROOT, chain[0].Version - 1, MaxRootSize}, func(raw []byte) error {
			before, err := Decode[role.Root](metadata.ROOT, raw)
			if err != nil {
				return err
			}
			if err := cmp.Or(Signs(before, before), Follows(before, chain[0])); err != nil {
				return refuse(metadata.ROOT, "%w", err)
			}
			chain = slices.Insert(chain, 0, before)
			return nil
		})
		if errors.Is(err, ErrEndOfChain) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	return chain, nil
}

// Roots returns the verified chain from config.Root to the newest root that the
// source has. It ignores config.State and expiry.
func Roots(ctx context.Context, source Source, config Config) ([]*Root, error) {
	r := &Repo{config: Config{Name: config.Name, Root: config.Root}}
	var chain []*Root
	if err := r.walkRoots(ctx, source, func() { chain = append(chain, r.Root) }); err != nil {
		return nil, err
	}
	return chain, nil
}

func (r *Repo) updateRoot(ctx context.Context, source Source) error {
	if err := r.walkRoots(ctx, source, func() {}); err != nil {
		return err
	}
	return r.checkExpiry(metadata.ROOT, r.Root.Header)
}

func (r *Repo) walkRoots(ctx context.Context, source Source, visit func()) error {
	if err := r.loadRoot(); err != nil {
		return err
	}
	for range MaxNewRoots + 1 {
		visit()
		err := source.get(ctx, File{metadata.ROOT, r.Root.Version + 1, MaxRootSize}, r.acceptRoot)
		if errors.Is(err, ErrEndOfChain) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return refuse(metadata.ROOT, "the chain has more than %d new versions", MaxNewRoots)
}

// Start returns the root from which a refresh goes on.
func (c Config) Start() []byte {
	switch before, known := c.State[metadata.ROOT]; {
	case before.File != nil: // stops a return to revoked keys
		return before.File
	case !known && c.Later != nil: // whoever has trusted a root follows the chain, which stops a silent change of keys
		return c.Later
	}
	return c.Root
}

func (r *Repo) loadRoot() error {
	raw, before := r.config.Start(), r.config.State[metadata.ROOT]
	root, err := Decode[role.Root](metadata.ROOT, raw)
	if err != nil {
		return err
	}
	if err := checkName(metadata.ROOT, root.Header, r.config.Name); err != nil {
		return err
	}
	r.Root = root
	sum := sha256.Sum256(raw)
	if sum == before.Sum {
		return nil
	}
	if err := Signs(root, root); err != nil {
		return refuse(metadata.ROOT, "%w", err)
	}
	seen := Seen{Version: root.Version, Sum: sum}
	if !bytes.Equal(raw, r.config.Root) {
		seen.File = raw
	}
	r.remember(metadata.ROOT, seen)
	return nil
}

func (r *Repo) acceptRoot(raw []byte) error {
	next, err := Decode[role.Root](metadata.ROOT, raw)
	if err != nil {
		return err
	}
	if err := Follows(r.Root, next); err != nil {
		return refuse(metadata.ROOT, "%w", cmp.Or(OtherChannel(next.Repo, r.Root.Repo), err))
	}
	r.Root = next
	r.remember(metadata.ROOT, Seen{Version: next.Version, Sum: sha256.Sum256(raw), File: raw})
	return nil
}
