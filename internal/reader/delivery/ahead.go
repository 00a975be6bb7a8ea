package delivery

import (
	"context"
	"sync/atomic"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// maxWaiting limits the bytes of large bundles, and apart from those of parcels, that came ahead of need.
const maxWaiting = 16 << 20

// firstRequest is made once: ahead of need, or by whoever needs it before that.
type firstRequest struct {
	claimed  atomic.Bool
	answered chan struct{}
}

// make runs ask, unless the request has been claimed.
func (f *firstRequest) make(ask func()) {
	if !f.claimed.Swap(true) {
		defer close(f.answered)
		ask()
	}
}

// await returns once the request is answered, or will never be made ahead of need.
func (f *firstRequest) await(ctx context.Context) error {
	f.make(func() {})
	select {
	case <-f.answered:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Parcel is a hashed file that something unverified has named.
type Parcel struct {
	round *Round
	file  Hashed
	first firstRequest
	// site gave body or err.
	site *transport.Site
	body []byte
	err  error
}

// Parcel makes no request.
func (r *Round) Parcel(file Hashed) *Parcel {
	return &Parcel{round: r, file: file, first: firstRequest{answered: make(chan struct{})}}
}

// AskAhead gets the file, unless it is cached, is already on its way, or there is no room for it.
func (p *Parcel) AskAhead(ctx context.Context) {
	p.first.make(func() {
		r := p.round
		if p.file.Limit < 0 || p.file.Limit > maxWaiting || r.Content.Has(p.file.SHA256) {
			return
		}
		if r.parcels.Add(p.file.Limit) > maxWaiting {
			r.parcels.Add(-p.file.Limit)
			return
		}
		site := r.Sites.First()
		if response, err := site.Get(ctx, p.file.request(false)); ctx.Err() == nil {
			p.site, p.body, p.err = site, response.Body, err
		}
	})
}

// Deliver is Channel.Hashed, with the answer that came ahead of need in place of the first request. Call it once.
func (p *Parcel) Deliver(ctx context.Context, accept func([]byte) (final bool, err error)) error {
	if err := p.first.await(ctx); err != nil {
		return err
	}
	if p.site == nil {
		return p.round.Hashed(ctx, p.file, accept)
	}
	defer p.round.parcels.Add(-p.file.Limit)
	return p.round.download(ctx, p.file, accept, func(ctx context.Context, site *transport.Site, request transport.Request) ([]byte, error) {
		if site == p.site && !request.Fresh {
			return p.body, p.err
		}
		return get(ctx, site, request)
	})
}

// Hints returns the names that are said to be in a package's closure, and makes ready for their requests.
func (c *Channel) Hints(ctx context.Context, repo layout.Repo, subdir string) (names []string) {
	site := c.Sites.First()
	site.Prepare()
	if file, err := get(ctx, site, transport.Request{Path: repo.Hints(), Limit: bundle.MaxHintsSize}); err == nil {
		_ = Decoding(func() (err error) { // bad hints give no names
			names, err = bundle.DecodeHints(file, subdir)
			return err
		})
	}
	return names
}
