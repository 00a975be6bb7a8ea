package delivery

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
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
	// seen is what was accepted before, and so goes with cached.
	seen trust.State
	// lagging is a site whose answer was older than cached, for an honest reason.
	lagging *transport.Site

	first firstRequest
	// early is its reply, if it was made ahead of need.
	early reply
}

// Errand looks in the cache, and makes no request.
func (r *Round) Errand(repo layout.Repo) *Errand {
	e := &Errand{round: r, repo: repo, first: firstRequest{answered: make(chan struct{})}}
	if e.seen = r.Seen(repo); len(e.seen) > 0 {
		e.cached = r.Copies.Of(repo)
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
		return e.round.Content.Content(e.seen[metadata.TARGETS].Sum)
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
	err := e.round.Sites.Try(ctx, func(site *transport.Site, fresh bool) error { return e.fromSite(ctx, site, fresh, accept) })
	if err == nil || e.lagging == nil || e.fromCache(accept) != nil {
		return err
	}
	e.round.Notify(fmt.Sprintf("%s/ is behind what was seen moments ago, as its max-age allows; keeping the newer state", e.lagging.URL(e.repo.Dir())))
	if len(e.round.Sites) > 1 {
		e.round.Notify("the answers were: " + err.Error()) // another site's may be worse than late
	}
	return nil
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
		if e.isLag(answer, err) {
			e.lagging = site
		}
		return fmt.Errorf("%s/: %w", site.URL(e.repo.Dir()), err)
	case answer.Loose && !bytes.Equal(answer.Body, accepted.Timestamp.Raw):
		// The workflow stayed with its first timestamp of this version.
	case !answer.unchanged:
		if answer.State.LearntNS = e.cached.State.LearntNS; accepted.Timestamp.Version != e.seen[metadata.TIMESTAMP].Version {
			answer.State.LearntNS = e.round.Now.UnixNano()
		}
		e.round.Copies.Keep(e.repo, answer.Copy, e.cached)
	case answer.State.Fresh(e.round.Now) || answer.State.HasBundle != e.cached.State.HasBundle:
		e.round.Copies.KeepState(e.repo, answer.State)
	}
	return nil
}

// isLag reports whether a refused answer may come from an honest CDN edge that is a little behind.
func (e *Errand) isLag(answer reply, refusal error) bool {
	if !answer.State.ExplainsLag(time.Unix(0, e.cached.State.LearntNS), e.round.Now) {
		return false
	}
	timestamp, older := answer.Body, errors.Is(refusal, trust.ErrRollback)
	if !answer.Loose {
		roles, err := DecodeBundle(e.repo, answer.Body)
		if err != nil {
			return false
		}
		// From before a rotation, it fails by its keys and not by its version.
		_, lastRoot, err := trust.BundledRoots(roles)
		timestamp, older = roles.Timestamp, older || err == nil && lastRoot < e.seen[metadata.ROOT].Version
	}
	decoded, err := trust.Decode[role.Timestamp](metadata.TIMESTAMP, timestamp)
	return older && err == nil && decoded.Version < e.seen[metadata.TIMESTAMP].Version
}

func (e *Errand) offer(answer reply, fresh bool, accept func(*Offer) (*trust.Repo, error)) (_ *trust.Repo, err error) {
	o := &Offer{Cached: answer.site == nil, HTTP: answer.State, place: place{e.round.Channel, e.repo, answer.site, fresh}}
	switch {
	case answer.Loose:
		o.timestamp, o.cachedTimestamp = answer.Body, e.cached.Body
	case answer.unchanged:
		o.BundleFile = answer.Body
		o.Bundle, err = e.cachedBundle()
	case answer.roles != nil:
		o.BundleFile, o.Bundle = answer.Body, answer.roles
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
