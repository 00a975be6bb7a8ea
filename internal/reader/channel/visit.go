package channel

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
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// visit is one reading of one repo: from the cache, then from each site in turn.
type visit struct {
	view *View
	repo layout.Repo
	// record is from before any request, so that what a parallel process learns
	// meanwhile cannot make an honest answer look like a rollback.
	record     cache.Record
	recordErr  error
	held       cache.Copy
	heldBundle func() (*bundle.Bundle, error)
	// heldTargets is the hash of the targets role that goes with held.
	heldTargets [32]byte
	// local says to try held before asking any server.
	local bool

	listing  trust.Found
	anchor   cache.Pin
	replaced bool
	announce sync.Once

	// The first request may be made ahead of need, by whoever claims it.
	claimed  atomic.Bool
	answered chan struct{}
	first    reply
}

func (v *View) newVisit(repo layout.Repo) *visit {
	c := v.channel
	w := &visit{view: v, repo: repo, answered: make(chan struct{})}
	if w.record, w.recordErr = c.state.Recall(repo); len(w.record.Roles) > 0 {
		w.held, w.heldTargets = c.state.Copy(repo), w.record.Roles[metadata.TARGETS].Sum
	}
	w.heldBundle = sync.OnceValues(func() (*bundle.Bundle, error) { return decodeBundle(repo, w.held.Body) })
	w.local = c.options.Offline ||
		!v.plan.Revalidate && w.held.State.Fresh(v.Now) && slices.ContainsFunc(c.sites, w.heldFrom)
	return w
}

func (w *visit) heldFrom(site *transport.Site) bool {
	return strings.HasPrefix(w.held.State.URL, site.URL(w.repo.Dir())+"/")
}

// pin continues from the trusted state if the anchor is the same, and restarts otherwise.
func (w *visit) pin(listing trust.Found) error {
	sum, err := role.SHA256Of(listing.Target)
	if err != nil || listing.Target.Length > trust.MaxRootSize {
		return fault.Verification.Errorf("%s refused: its anchor has no SHA-256 or is too long", listing.Name)
	}
	w.listing, w.anchor = listing, cache.Pin{Sum: sum, Era: w.view.era()}
	switch pinned := w.record.Anchor; {
	case pinned.Sum == sum:
		w.anchor = pinned
	case pinned.After(w.anchor):
		return fault.Verification.Errorf("%s refused: its anchor is a rollback from the pinned one", listing.Name)
	default:
		w.replaced, w.record.Roles = pinned != cache.Pin{}, trust.State{}
	}
	return nil
}

func (w *visit) verify(ctx context.Context) (repo *Repo, err error) {
	if w.recordErr != nil {
		return nil, w.recordErr
	}
	if w.local {
		if repo, err = w.fromCache(ctx); err == nil || w.view.channel.options.Offline {
			return repo, err
		}
	}
	err = w.view.channel.sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		repo, err = w.fromSite(ctx, site, fresh)
		return err
	})
	return repo, err
}

func (w *visit) fromCache(ctx context.Context) (*Repo, error) {
	if w.held.Body == nil {
		return nil, errOffline
	}
	repo, err := w.run(ctx, reply{Copy: w.held, unchanged: true}, &files{})
	if errors.Is(err, fault.Verification) {
		return nil, errOffline // it verified when it was kept, so it is damaged or outdated
	}
	if err == nil {
		repo.Cached = true
	}
	return repo, err
}

func (w *visit) fromSite(ctx context.Context, site *transport.Site, fresh bool) (*Repo, error) {
	answer := w.answer(ctx, site, fresh)
	if answer.err != nil {
		return nil, answer.err
	}
	repo, err := w.run(ctx, answer, &files{site: site, fresh: fresh})
	switch state := w.view.channel.state; {
	case err != nil && errors.Is(err, fault.Unavailable):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%s/: %w", site.URL(w.repo.Dir()), err)
	case answer.Loose && !bytes.Equal(answer.Body, repo.Timestamp.Raw):
		// The workflow kept its first timestamp of this version.
	case !answer.unchanged:
		state.KeepCopy(w.repo, answer.Copy, w.held)
	case answer.State.Fresh(w.view.Now) || answer.State.HasBundle != w.held.State.HasBundle:
		state.KeepState(w.repo, answer.State)
	}
	return repo, nil
}

// run is the TUF workflow on one answer.
func (w *visit) run(ctx context.Context, answer reply, source *files) (_ *Repo, err error) {
	c := w.view.channel
	repo := &Repo{Path: w.repo, Anchor: c.options.Root, Listing: w.listing, View: w.view,
		Owned: w.listing.Name == metadata.TARGETS, Replaced: w.replaced}
	source.view, source.repo = w.view, w.repo
	switch {
	case answer.Loose:
		source.timestamp, source.heldTimestamp = answer.Body, w.held.Body
	case answer.unchanged:
		repo.Bundle = answer.Body
		source.bundle, err = w.heldBundle()
	default:
		repo.Bundle = answer.Body
		var done func()
		source.bundle, done, err = decodeNewBundle(w.repo, answer.Body)
		defer done()
	}
	if err == nil && w.repo != layout.Top {
		repo.Anchor, err = source.anchor(ctx, w.listing.Target, w.anchor.Sum)
	}
	if err != nil {
		return nil, err
	}
	source.start = repo.Anchor
	repo.Repo, err = trust.Refresh(ctx, source.Fetch, trust.Config{
		Name: w.repo.Name(c.id), Root: repo.Anchor, State: w.record.Roles, Remember: w.remember,
		Now: w.view.Now, Floors: true, Kept: source.Kept,
	})
	if err != nil {
		return nil, err
	}
	return repo, nil
}

func (w *visit) remember(role string, seen trust.Seen) {
	c := w.view.channel
	c.remember(w.repo, w.anchor, role, seen)
	if role != metadata.ROOT {
		return
	}
	// No later site gets to use the keys that this root revoked.
	w.record.Roles[role] = seen
	if w.replaced {
		w.announce.Do(func() {
			c.notify(fmt.Sprintf("%s: the channel has replaced the anchor of %s; trust in it restarts from root version %d",
				c.URL(), w.repo, seen.Version))
		})
	}
}
