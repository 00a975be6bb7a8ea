package channel

import (
	"context"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Limits on a sub-repo's bundle, of which hundreds are read at once.
const (
	maxSubRepoBundle  = 256 << 10
	maxSubRepoDecoded = 2 << 20
	smallBundle       = 64 << 10
)

// largeBundles bounds the sub-repo bundles above smallBundle that are decoded but not yet verified.
var largeBundles = make(chan struct{}, 8)

// reply is what a site gave for a repo's mutable file. It is not yet verified.
type reply struct {
	cache.Copy
	site *transport.Site
	// unchanged says that Body is the visit's held copy.
	unchanged bool
	err       error
}

// weight is what a reply counts towards maxHeld.
func (r reply) weight() int64 {
	if r.unchanged || len(r.Body) <= smallReply {
		return 0
	}
	return int64(len(r.Body))
}

func bundleLimits(repo layout.Repo) (compressed, decoded int64) {
	if repo == layout.Top {
		return trust.MaxRoleSize, trust.MaxRoleSize
	}
	return maxSubRepoBundle, maxSubRepoDecoded
}

// decodeNewBundle is decodeBundle for a file from a site. Call done when it has been judged.
func decodeNewBundle(repo layout.Repo, file []byte) (roles *bundle.Bundle, done func(), err error) {
	if repo == layout.Top {
		roles, err = decodeBundle(repo, file)
		return roles, func() {}, err
	}
	var small bundle.Bundle
	if decoding(func() (err error) { small, err = bundle.Decode(file, smallBundle); return err }) == nil {
		return &small, func() {}, nil
	}
	largeBundles <- struct{}{}
	roles, err = decodeBundle(repo, file)
	return roles, func() { <-largeBundles }, err
}

func decodeBundle(repo layout.Repo, file []byte) (*bundle.Bundle, error) {
	var roles bundle.Bundle
	err := decoding(func() (err error) {
		_, limit := bundleLimits(repo)
		roles, err = bundle.Decode(file, limit)
		return err
	})
	if err != nil {
		return nil, trust.Unreadable("bundle", file, err)
	}
	return &roles, nil
}

// ask makes the visit's first request, unless someone else has.
func (w *visit) ask(ctx context.Context) {
	if w.claimed.Swap(true) {
		return
	}
	defer close(w.answered)
	first := w.download(ctx, w.view.channel.sites.First(), w.view.plan.pastCaches)
	if ctx.Err() == nil && w.view.early.mayHold(first) {
		w.first = first
	}
}

func (w *visit) answer(ctx context.Context, site *transport.Site, fresh bool) reply {
	if !w.claimed.Swap(true) {
		close(w.answered)
	}
	select {
	case <-w.answered:
	case <-ctx.Done():
		return reply{err: ctx.Err()}
	}
	r := w.first
	if r.site == site && !fresh {
		w.view.early.held.Add(-r.weight())
	} else {
		r = w.download(ctx, site, fresh || w.view.plan.pastCaches)
	}
	if !r.Loose && transport.Missing(r.err) {
		return w.timestamp(ctx, site, fresh || w.view.plan.pastCaches, cache.Probed(false, w.view.Now))
	}
	return r
}

// download makes one request: for the bundle, unless the site is known to lack it.
func (w *visit) download(ctx context.Context, site *transport.Site, fresh bool) reply {
	if probe := w.stateAt(site).HasBundle; probe.Lacks(w.view.Now) && !fresh {
		return w.timestamp(ctx, site, fresh, probe)
	}
	limit, _ := bundleLimits(w.repo)
	r := w.get(ctx, site, transport.Request{Path: w.repo.Bundle(), Limit: limit, Fresh: fresh})
	if !r.unchanged {
		r.State.HasBundle = cache.Probed(true, w.view.Now)
	}
	return r
}

func (w *visit) timestamp(ctx context.Context, site *transport.Site, fresh bool, hasBundle cache.Probe) reply {
	r := w.get(ctx, site, transport.Request{Path: w.repo.Timestamp(), Limit: trust.MaxTimestampSize, Fresh: fresh})
	r.Loose, r.State.HasBundle = true, hasBundle
	return r
}

func (w *visit) stateAt(site *transport.Site) cache.HTTPState {
	if w.heldFrom(site) {
		return w.held.State
	}
	return cache.HTTPState{}
}

func (w *visit) get(ctx context.Context, site *transport.Site, request transport.Request) reply {
	url, before := site.URL(request.Path), w.stateAt(site)
	if before.URL == url && !request.Fresh {
		request.ETag, request.Modified = before.ETag, before.Modified
	}
	response, err := site.Get(ctx, request)
	r := reply{site: site, unchanged: response.NotModified, err: err}
	if r.Body, r.State = response.Body, (cache.HTTPState{URL: url, HasZst: before.HasZst}); r.unchanged {
		r.Body, r.State = w.held.Body, before
	}
	r.State.Update(response.Header, w.view.Now)
	return r
}
