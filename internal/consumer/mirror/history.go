package mirror

import (
	"bytes"
	"context"
	"errors"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// planHistory lays out the numbered files of the root that trust starts from and
// of those before it, from which other clients may start. It returns the chain
// from which the bundle is made.
func (r *run) planHistory(ctx context.Context, c *change, chain []*trust.Root) ([]*trust.Root, error) {
	first, err := r.numberedFirst(ctx, c.path, chain[0])
	if c.before == nil && c.path != layout.Top {
		r.dropOverruledRoots(c, chain, first != nil)
	}
	if err != nil || first == nil {
		return chain, err
	}
	older, err := trust.Ancestry(ctx, r.storedOrUpstream(c.path), first)
	if err != nil {
		return nil, err
	}
	for _, one := range older {
		if err := r.dest.need(ctx, &c.roots, c.path.Role(metadata.ROOT, one.Version), one.Raw); err != nil {
			return nil, err
		}
	}
	if c.path != layout.Top {
		return chain, nil
	}
	if older[0].Version > 1 {
		r.view.Notify("upstream has no root version %d that leads to the next; clients that start below version %d cannot use the copy",
			older[0].Version-1, older[0].Version)
	}
	return append(older, chain[1:]...), nil
}

// dropOverruledRoots removes what a thief added to the chain before the anchor was
// replaced. A stock client would ask for the next root, and fail on theirs.
func (r *run) dropOverruledRoots(c *change, chain []*trust.Root, anchorIsNumbered bool) {
	if file := c.path.Role(metadata.ROOT, chain[0].Version); !anchorIsNumbered && r.dest.has(file) {
		c.obsolete = append(c.obsolete, file)
	}
	for version := c.repo.Root.Version + 1; r.dest.has(c.path.Role(metadata.ROOT, version)); version++ {
		c.obsolete = append(c.obsolete, c.path.Role(metadata.ROOT, version))
	}
}

// numberedFirst returns the file that N.root.json must be for the root that
// trust starts from, or nil for an anchor that has only its hash name.
func (r *run) numberedFirst(ctx context.Context, path layout.Repo, start *trust.Root) (*trust.Root, error) {
	if path != layout.Top && start.Version == 1 {
		return start, nil
	}
	if path != layout.Top {
		return r.findRoot(ctx, path, start.Version, func(found *trust.Root) bool { return bytes.Equal(found.Raw, start.Raw) })
	}
	// The shipped root may have been saved with other white space than the channel's.
	found, err := r.findRoot(ctx, path, start.Version, func(found *trust.Root) bool {
		return found.Digest() == start.Digest() && trust.Signs(start, found) == nil
	})
	if found == nil {
		found = start
	}
	return found, err
}

// findRoot returns the copy's or else upstream's root of a version, or nil if neither has one that fits.
func (r *run) findRoot(ctx context.Context, repo layout.Repo, version int64, fits func(*trust.Root) bool) (found *trust.Root, _ error) {
	err := r.storedOrUpstream(repo)(ctx, trust.File{Role: metadata.ROOT, Version: version, Limit: trust.MaxRootSize}, func(raw []byte) error {
		candidate, err := role.Decode[role.Root](raw)
		if err != nil || candidate.Version != version || !fits(candidate) {
			return fault.Verification.Errorf("root %d of %s does not fit the chain", version, repo)
		}
		found = candidate
		return nil
	})
	if errors.Is(err, trust.ErrEndOfChain) {
		return nil, nil
	}
	return found, err
}

// storedOrUpstream offers a repo's numbered roots. One that neither has in good order ends the chain.
func (r *run) storedOrUpstream(repo layout.Repo) trust.Source {
	return func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		path := repo.Role(file.Role, file.Version)
		stored, err := r.dest.read(ctx, path, file.Limit)
		if err != nil || accept(stored) == nil {
			return err
		}
		_, err = r.channel.Sites().Get(ctx, transport.Request{Path: path, Limit: file.Limit}, accept)
		if transport.Missing(err) || isDamage(err) {
			return trust.ErrEndOfChain
		}
		return err
	}
}
