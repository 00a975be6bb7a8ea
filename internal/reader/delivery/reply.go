package delivery

import (
	"context"

	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const (
	// smallReply does not count towards maxWaiting.
	smallReply = 8 << 10
	// A bundle that came ahead of need stays decoded up to smallRoles bytes.
	smallRoles = 16 << 10
)

// reply is what a site gave for a repo's one mutable file: its bundle or its timestamp.
type reply struct {
	cache.Copy
	site *transport.Site
	// unchanged says that Body is the errand's cached copy.
	unchanged bool
	// roles is Body decoded, if that has been done.
	roles *bundle.Bundle
	err   error
}

// weight is what a reply counts towards maxWaiting.
func (r reply) weight() int64 {
	if r.unchanged || len(r.Body) <= smallReply {
		return 0
	}
	return int64(len(r.Body))
}

// AskAhead makes the errand's first request, unless that has been done. If that brings
// a new bundle, it returns the file of its targets role, unverified.
func (e *Errand) AskAhead(ctx context.Context) (targets []byte) {
	e.first.make(func() {
		site := e.round.Sites.First()
		if site.IsFolder() {
			return // nothing to gain, and Mirrors.Try would not ask again if the reply grew stale
		}
		early := e.ask(ctx, site, e.round.PastCaches)
		if waiting := e.round.waiting.Add(early.weight()); ctx.Err() != nil || early.weight() > 0 && waiting > maxWaiting {
			e.round.waiting.Add(-early.weight())
			return
		}
		if e.early = early; early.err != nil || early.unchanged || early.Loose {
			return
		}
		roles, err := decodeWithin(early.Body, smallRoles)
		if e.early.roles = roles; err != nil {
			roles, err = decodeWithin(early.Body, smallBundle)
		}
		if err == nil {
			targets = roles.Targets
		}
	})
	return targets
}

// replyOf takes the reply that was asked ahead if it fits, and asks otherwise.
func (e *Errand) replyOf(ctx context.Context, site *transport.Site, fresh bool) reply {
	if err := e.first.await(ctx); err != nil {
		return reply{err: err}
	}
	r := e.early
	if r.site == site && !fresh {
		e.round.waiting.Add(-r.weight())
	} else {
		r = e.ask(ctx, site, fresh || e.round.PastCaches)
	}
	if !r.Loose && transport.Missing(r.err) {
		return e.askTimestamp(ctx, site, fresh || e.round.PastCaches, cache.Probed(false, e.round.Now))
	}
	return r
}

// ask makes one request: for the bundle, unless the site is known to lack it.
func (e *Errand) ask(ctx context.Context, site *transport.Site, fresh bool) reply {
	if probe := e.stateAt(site).HasBundle; probe.Lacks(e.round.Now) && !fresh {
		return e.askTimestamp(ctx, site, fresh, probe)
	}
	limit, _ := bundleLimits(e.repo)
	r := e.get(ctx, site, transport.Request{Path: e.repo.Bundle(), Limit: limit, Fresh: fresh})
	if !r.unchanged {
		r.State.HasBundle = cache.Probed(true, e.round.Now)
	}
	return r
}

func (e *Errand) askTimestamp(ctx context.Context, site *transport.Site, fresh bool, hasBundle cache.Probe) reply {
	r := e.get(ctx, site, transport.Request{Path: e.repo.Timestamp(), Limit: trust.MaxTimestampSize, Fresh: fresh})
	r.Loose, r.State.HasBundle = true, hasBundle
	return r
}

func (e *Errand) stateAt(site *transport.Site) cache.HTTPState {
	if e.cachedFrom(site) {
		return e.cached.State
	}
	return cache.HTTPState{}
}

// get makes a request that is conditional on the cached copy, if that is of the same URL.
func (e *Errand) get(ctx context.Context, site *transport.Site, request transport.Request) reply {
	url, before := site.URL(request.Path), e.stateAt(site)
	if before.URL == url && !request.Fresh {
		request.ETag, request.Modified = before.ETag, before.Modified
	}
	response, err := site.Get(ctx, request)
	r := reply{site: site, unchanged: response.NotModified, err: err}
	if r.Body, r.State = response.Body, (cache.HTTPState{URL: url, HasZst: before.HasZst}); r.unchanged {
		r.Body, r.State = e.cached.Body, before
	}
	r.State.Update(response.Header, e.round.Now)
	return r
}
