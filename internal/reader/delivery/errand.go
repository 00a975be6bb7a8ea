package delivery

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Errand gets one repo's current roles, once: from the cache, then from each site in turn.
type Errand struct {
	// Local says that the cached copy is offered before any server is asked.
	Local bool

	round        *Round
	repo         layout.Repo
	cached       cache.Copy
	cachedBundle func() (*bundle.Bundle, error)
	// cachedTargets is the hash of the targets role that goes with cached.
	cachedTargets [32]byte

	// The first request may be made ahead of need, by whoever claims it.
	claimed  atomic.Bool
	answered chan struct{}
	first    reply
}

// Errand looks in the cache, and makes no request.
func (r *Round) Errand(repo layout.Repo) *Errand {
	e := &Errand{round: r, repo: repo, answered: make(chan struct{})}
	if seen := r.Seen(repo); len(seen) > 0 {
		e.cached, e.cachedTargets = r.Copies.Of(repo), seen[metadata.TARGETS].Sum
	}
	if repo == layout.Top {
		r.plainBins.Store(e.cached.State.HasZst.Lacks(r.Now))
	}
	e.cachedBundle = sync.OnceValues(func() (*bundle.Bundle, error) { return DecodeBundle(repo, e.cached.Body) })
	e.Local = r.Offline || !r.Revalidate && e.cached.State.Fresh(r.Now) && slices.ContainsFunc(r.Sites, e.cachedFrom)
	return e
}

// HasCopy reports whether the cache has the repo, however old.
func (e *Errand) HasCopy() bool { return e.cached.Body != nil }

// CachedTargets returns the file of the cached targets role, unverified, or nil.
func (e *Errand) CachedTargets() []byte {
	if e.cached.Loose {
		return e.round.Content.Content(e.cachedTargets)
	}
	if roles, err := e.cachedBundle(); err == nil {
		return roles.Targets
	}
	return nil
}

func (e *Errand) cachedFrom(site *transport.Site) bool {
	return strings.HasPrefix(e.cached.State.URL, site.URL(e.repo.Dir())+"/")
}

// Run is the errand's Offers.
func (e *Errand) Run(ctx context.Context, accept func(*Offer) (*trust.Repo, error)) error {
	if e.Local {
		if err := e.fromCache(accept); err == nil || e.round.Offline {
			return err
		}
	}
	return e.round.Sites.Try(ctx, func(site *transport.Site, fresh bool) error { return e.fromSite(ctx, site, fresh, accept) })
}

func (e *Errand) fromCache(accept func(*Offer) (*trust.Repo, error)) error {
	if !e.HasCopy() {
		return errOffline
	}
	_, err := e.offer(reply{Copy: e.cached, unchanged: true}, false, accept)
	if errors.Is(err, fault.Verification) {
		return errOffline // it verified when it was kept, so it is damaged or outdated
	}
	return err
}

func (e *Errand) fromSite(ctx context.Context, site *transport.Site, fresh bool, accept func(*Offer) (*trust.Repo, error)) error {
	answer := e.replyOf(ctx, site, fresh)
	if answer.err != nil {
		return answer.err
	}
	accepted, err := e.offer(answer, fresh, accept)
	switch {
	case errors.Is(err, fault.Unavailable):
		return err
	case err != nil:
		return fmt.Errorf("%s/: %w", site.URL(e.repo.Dir()), err)
	case answer.Loose && !bytes.Equal(answer.Body, accepted.Timestamp.Raw):
		// The workflow stayed with its first timestamp of this version.
	case !answer.unchanged:
		e.round.Copies.Keep(e.repo, answer.Copy, e.cached)
	case answer.State.Fresh(e.round.Now) || answer.State.HasBundle != e.cached.State.HasBundle:
		e.round.Copies.KeepState(e.repo, answer.State)
	}
	return nil
}

func (e *Errand) offer(answer reply, fresh bool, accept func(*Offer) (*trust.Repo, error)) (_ *trust.Repo, err error) {
	o := &Offer{Cached: answer.site == nil, place: place{e.round.Channel, e.repo, answer.site, fresh}}
	switch {
	case answer.Loose:
		o.timestamp, o.cachedTimestamp = answer.Body, e.cached.Body
	case answer.unchanged:
		o.BundleFile = answer.Body
		o.Bundle, err = e.cachedBundle()
	default:
		var done func()
		o.BundleFile = answer.Body
		o.Bundle, done, err = decodeNewBundle(e.repo, answer.Body)
		defer done()
	}
	if err != nil {
		return nil, err
	}
	return accept(o)
}
