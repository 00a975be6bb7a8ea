package delivery

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Offer is what one place has of one repo. None of it is verified.
type Offer struct {
	// Bundle is nil if the place has only loose files. BundleFile is as it was served.
	Bundle     *bundle.Bundle
	BundleFile []byte
	// Cached says that no server was asked.
	Cached bool
	// HTTP is what the server said of the bundle or the timestamp.
	HTTP cache.HTTPState

	place place
	// Without a bundle, these are the place's timestamp and the cache's.
	timestamp, cachedTimestamp []byte
}

// Offers passes one Offer after another to accept, until that returns a repo.
type Offers func(ctx context.Context, accept func(*Offer) (*trust.Repo, error)) error

// Roles offers the four roles of a repo that goes on from the root start.
func (o *Offer) Roles(start []byte) trust.Source {
	if o.Bundle != nil {
		roles := *o.Bundle
		if slices.IndexFunc(roles.Roots, func(root []byte) bool { return bytes.Equal(root, start) }) == len(roles.Roots)-1 {
			roles.Roots = nil // as in most packages, there is no newer root to decode
		}
		return trust.BundleFirst(&roles, o.place.role)
	}
	return trust.LooseOnly(func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		if file.Role == metadata.TIMESTAMP {
			return accept(o.timestamp)
		}
		return o.place.role(ctx, file, accept)
	}, func(err error) bool { return transport.Missing(err) || o.Cached && errors.Is(err, errOffline) })
}

// Kept is for trust.Config.Kept.
func (o *Offer) Kept(name string, sum [32]byte) []byte {
	switch {
	case o.Bundle != nil && slices.Contains(metadata.TOP_LEVEL_ROLE_NAMES[:], name):
		return nil // a bundle is kept only if its own roles verify
	case name == metadata.TIMESTAMP:
		return o.cachedTimestamp
	}
	return o.place.Content.Content(sum)
}

// Anchor offers the files that may be the repo's anchor: the bundle's roots, then the one of that hash.
func (o *Offer) Anchor(ctx context.Context, sum [32]byte, length int64, accept func([]byte) error) error {
	if o.Bundle != nil && slices.ContainsFunc(o.Bundle.Roots, func(root []byte) bool { return accept(root) == nil }) {
		return nil
	}
	if accept(o.place.Content.Content(sum)) == nil {
		return nil
	}
	return o.place.file(ctx, o.place.repo.Anchor(sum), length, accept)
}

// place is one repo's loose files at one site.
type place struct {
	*Channel
	repo  layout.Repo
	site  *transport.Site // nil for the cache, which allows no request
	fresh bool
}

func (p place) role(ctx context.Context, file trust.File, accept func([]byte) error) error {
	return p.file(ctx, p.repo.Dir()+"/"+file.Name(), file.Limit, accept)
}

func (p place) file(ctx context.Context, path string, limit int64, accept func([]byte) error) error {
	if p.site == nil || p.Offline {
		return errOffline
	}
	response, err := p.site.Get(ctx, transport.Request{Path: path, Limit: limit, Fresh: p.fresh})
	if err == nil {
		err = accept(response.Body)
	}
	if err == nil {
		p.Content.Keep(sha256.Sum256(response.Body), response.Body)
	}
	return err
}
