package mirror

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// change is the files that bring one repo of the copy to a verified state.
type change struct {
	path layout.Repo
	// repo is nil if only the shards that the indexes list are copied.
	repo *trust.Repo
	// before is what the copy had, or nil.
	before *storedRepo
	// The phases, in the order of writing. A new root waits until the last moment,
	// because a stock client cannot verify the old timestamp under it.
	content, roles, roots, bundle, timestamp []store.File
	// sound is the content that the copy was found to have.
	sound map[string]bool
	// obsolete is what must go at once, since nothing will be written over it.
	obsolete []string
}

func newChange(path layout.Repo, repo *trust.Repo, before *storedRepo) *change {
	return &change{path: path, repo: repo, before: before, sound: map[string]bool{}}
}

func (c *change) switchOver() [][]store.File { return [][]store.File{c.roots, c.bundle, c.timestamp} }

func (c *change) phases() [][]store.File {
	return append([][]store.File{c.content, c.roles}, c.switchOver()...)
}

func (c *change) hasNewRoot() bool {
	return c.before == nil || c.before.Root.Version != c.repo.Root.Version
}

// planUpstream lays out a repo that upstream served, unless it is behind the copy.
func (r *run) planUpstream(ctx context.Context, repo *channel.Repo, before *storedRepo, bins map[string][]byte) (*change, error) {
	if repo.View != r.view {
		return nil, errMoved
	}
	chain, err := r.view.Roots(ctx, repo)
	if err != nil {
		return nil, err
	}
	floor := before
	if floor == nil {
		if floor, err = r.storedUnderNewRoot(ctx, repo); err != nil {
			return nil, err
		}
	}
	if floor != nil {
		err := floor.checkSuccessor(ctx, repo.Repo, chain, bins)
		if err != nil && repo.Timestamp.Version < floor.Timestamp.Version && repo.MayLag(r.dest.files[repo.Path.Bundle()].Modified) {
			return nil, fault.Unavailable.Errorf("%s: upstream is behind the copy, as its max-age allows; the copy keeps the newer state, so run this again shortly", repo.Path)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: upstream is behind the copy or at odds with it: %w", repo.Path, err)
		}
	}
	c := newChange(repo.Path, repo.Repo, before)
	if chain, err = r.planHistory(ctx, c, chain); err != nil {
		return nil, err
	}
	return c, r.planRoles(ctx, c, chain, repo.Bundle)
}

// planStored lays out a sub-repo from the copy's own bundle, which repairs its loose files. To lack a target is damage.
func (r *run) planStored(ctx context.Context, path layout.Repo, stored *storedRepo) (*change, error) {
	chain := []*trust.Root{stored.Root}
	if !bytes.Equal(stored.Root.Raw, stored.anchor) {
		roles, err := bundle.Decode(stored.bundle, trust.MaxRoleSize)
		if err != nil {
			return nil, err
		}
		if chain, err = trust.Roots(ctx, storedFiles{r.dest, path, &roles}.source(), trust.Config{Name: stored.Root.Repo, Root: stored.anchor}); err != nil {
			return nil, err
		}
	}
	c := newChange(path, stored.Repo, stored)
	if first := path.Role(metadata.ROOT, chain[0].Version); chain[0].Version == 1 || r.dest.has(first) {
		if err := r.dest.need(ctx, &c.roots, first, stored.anchor); err != nil {
			return nil, err
		}
	}
	if err := r.planRoles(ctx, c, chain, stored.bundle); err != nil {
		return nil, err
	}
	return c, r.planTargets(ctx, c, nil)
}

// planRoles lays out the roles, apart from the numbered file of the chain's first root.
func (r *run) planRoles(ctx context.Context, c *change, chain []*trust.Root, served []byte) error {
	file := bundleOf(c, chain, served)
	r.dest.allowBundle(c.path, file)
	errs := []error{
		r.dest.need(ctx, &c.roles, c.path.Role(metadata.TARGETS, c.repo.Targets.Version), c.repo.Targets.Raw),
		r.dest.need(ctx, &c.roles, c.path.Role(metadata.SNAPSHOT, c.repo.Snapshot.Version), c.repo.Snapshot.Raw),
		r.dest.need(ctx, &c.bundle, c.path.Bundle(), file),
		r.dest.need(ctx, &c.timestamp, c.path.Timestamp(), c.repo.Timestamp.Raw),
	}
	if c.path != layout.Top {
		errs = append(errs, r.dest.need(ctx, &c.content, c.path.Anchor(sha256.Sum256(chain[0].Raw)), chain[0].Raw))
	}
	for _, root := range chain[1:] {
		errs = append(errs, r.dest.need(ctx, &c.roots, c.path.Role(metadata.ROOT, root.Version), root.Raw))
	}
	r.noteExpiry(c.repo.Expires())
	return errors.Join(errs...)
}

// bundleOf returns the served bundle if it holds the verified roles and nothing
// else, and otherwise makes one.
func bundleOf(c *change, chain []*trust.Root, served []byte) []byte {
	var roles subrepo.Repo
	roles.Timestamp.Data, roles.Snapshot.Data, roles.Targets.Data = c.repo.Timestamp.Raw, c.repo.Snapshot.Raw, c.repo.Targets.Raw
	for _, root := range chain {
		roles.Roots = append(roles.Roots, subrepo.Role{Data: root.Raw})
	}
	if c.path == layout.Top {
		return sameOrOwn(served, (*toplevel.Repo)(&roles).Bundle())
	}
	return sameOrOwn(served, roles.Bundle())
}

// sameOrOwn prefers served where the two differ only in how they were compressed.
func sameOrOwn(served, own []byte) []byte {
	if served == nil || bytes.Equal(served, own) || len(served) > 2*len(own) {
		return own
	}
	ours, ownErr := zst.Decompress(own, bundle.MaxSize)
	theirs, err := zst.Decompress(served, int64(len(ours)))
	if ownErr == nil && err == nil && slices.Equal(ours, theirs) {
		return served
	}
	return own
}
