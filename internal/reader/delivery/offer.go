package channel

import (
	"bytes"
	"context"
	"crypto/sha256"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// files is the trust.Source of one repo at one site: its bundle, then loose files.
type files struct {
	view  *View
	repo  layout.Repo
	site  *transport.Site // nil allows no request
	fresh bool

	bundle *bundle.Bundle
	// Without a bundle, these are the site's timestamp and the cache's.
	timestamp, heldTimestamp []byte

	// start is the repo's initial root.
	start []byte
	// lastRoot is the version that ends the chain, or 0 if only a 404 can.
	lastRoot int64
	roots    map[int64][]byte
}

func (f *files) Kept(role string, sum [32]byte) []byte {
	switch {
	case f.bundle != nil && metadata.ValidateDelegatedRoleName(role) != nil:
		return nil // a bundle is kept only if its own roles verify
	case role == metadata.TIMESTAMP:
		return f.heldTimestamp
	}
	return f.view.channel.content.Content(sum)
}

func (f *files) Fetch(ctx context.Context, file trust.File, accept func([]byte) error) error {
	switch {
	case file.Role == metadata.ROOT:
		return f.fetchRoot(ctx, file, accept)
	case f.bundle == nil && file.Role == metadata.TIMESTAMP:
		return accept(f.timestamp)
	case f.bundle == nil:
		return f.loose(ctx, f.repo.Dir()+"/"+file.Name(), file.Limit, accept)
	case file.Role == metadata.TIMESTAMP:
		return acceptWithin(file, f.bundle.Timestamp, accept)
	case file.Role == metadata.SNAPSHOT:
		return acceptWithin(file, f.bundle.Snapshot, accept)
	default:
		return acceptWithin(file, f.bundle.Targets, accept)
	}
}

func acceptWithin(file trust.File, raw []byte, accept func([]byte) error) error {
	if int64(len(raw)) > file.Limit {
		return fault.Verification.Errorf("%s refused: it is longer than the %d bytes allowed", file.Role, file.Limit)
	}
	return accept(raw)
}

func (f *files) loose(ctx context.Context, path string, limit int64, accept func([]byte) error) error {
	if f.site == nil || f.view.channel.options.Offline {
		return errOffline
	}
	response, err := f.site.Get(ctx, transport.Request{Path: path, Limit: limit, Fresh: f.fresh})
	if err == nil {
		err = accept(response.Body)
	}
	if err == nil {
		f.view.channel.content.Keep(sha256.Sum256(response.Body), response.Body)
	}
	return err
}

func (f *files) fetchRoot(ctx context.Context, file trust.File, accept func([]byte) error) error {
	if f.bundle != nil && len(f.bundle.Roots) == 1 && bytes.Equal(f.bundle.Roots[0], f.start) {
		return trust.ErrEndOfChain
	}
	if err := f.indexRoots(); err != nil {
		return err
	}
	if f.lastRoot != 0 && file.Version > f.lastRoot || f.bundle == nil && f.site == nil {
		return trust.ErrEndOfChain
	}
	if raw, ok := f.roots[file.Version]; ok {
		return accept(raw)
	}
	err := f.loose(ctx, f.repo.Role(file.Role, file.Version), file.Limit, accept)
	if f.lastRoot == 0 && transport.Missing(err) {
		return trust.ErrEndOfChain
	}
	return err
}

// indexRoots reads the versions that the bundle's roots claim.
func (f *files) indexRoots() error {
	if f.bundle == nil || f.roots != nil {
		return nil
	}
	f.roots = map[int64][]byte{}
	last := int64(0)
	for _, raw := range f.bundle.Roots {
		err := acceptWithin(trust.File{Role: metadata.ROOT, Limit: trust.MaxRootSize}, raw, func(raw []byte) error {
			root, err := trust.Decode[role.Root](metadata.ROOT, raw)
			if err != nil {
				return err
			}
			if root.Version <= last {
				return fault.Verification.Errorf("bundle refused: its roots are not in rising order")
			}
			f.roots[root.Version], last = raw, root.Version
			return nil
		})
		if err != nil {
			return err
		}
	}
	if f.lastRoot == 0 {
		f.lastRoot = last
	}
	return nil
}

// anchor finds the file that the top level signs: in the bundle, the cache or its own place.
func (f *files) anchor(ctx context.Context, target *metadata.TargetFiles, sum [32]byte) ([]byte, error) {
	var anchor []byte
	accept := func(raw []byte) error {
		anchor = raw
		return trust.CheckTarget("anchor", target, raw)
	}
	if f.bundle != nil {
		for _, raw := range f.bundle.Roots {
			if accept(raw) == nil {
				return anchor, nil
			}
		}
	}
	if accept(f.view.channel.content.Content(sum)) != nil {
		if err := f.loose(ctx, f.repo.Anchor(sum), target.Length, accept); err != nil {
			return nil, err
		}
	}
	if err := f.indexRoots(); err != nil {
		return nil, err
	}
	if root, err := trust.Decode[role.Root](metadata.ROOT, anchor); err == nil && f.roots[root.Version] != nil {
		return nil, fault.Verification.Errorf("bundle refused: its root version %d is not the signed anchor", root.Version)
	}
	return anchor, nil
}
