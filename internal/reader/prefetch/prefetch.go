// Package prefetch starts a round's requests ahead of need, from hints, from what packages
// depended on before, and from bundles that are not verified yet. Nothing here decides a result: whatever fails or is
// skipped is done again when it is needed.
package prefetch

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Limits on requests that nothing verified has asked for yet.
const (
	maxHintFiles = 4
	maxExpected  = 2048
)

// Options say what will be asked for.
type Options struct {
	// Names are the packages. If ClosureIn is set, so are their dependencies in that subdir and noarch.
	Names     []string
	ClosureIn string
	// Catalog expects that sub-repo too.
	Catalog bool
	// Concurrency is the transport's.
	Concurrency int
}

// Round is a delivery.Round that looks ahead. Stop it if it expects any name.
type Round struct {
	*delivery.Round
	options Options

	ctx       context.Context
	cancel    context.CancelFunc
	running   sync.WaitGroup
	queue     queue
	hintFiles atomic.Int64

	// top is set once topVerified is closed. topSeen is its state from before this round.
	top         *trust.Repo
	topVerified chan struct{}
	topSeen     trust.State

	mu sync.Mutex
	// errands has nil for a repo that was ordered already.
	errands map[layout.Repo]func() *delivery.Errand
	// parcels has nil for a shard that was asked for already.
	parcels map[delivery.Hashed]*delivery.Parcel
}

// New starts nothing before the top-level repo is ordered, which must come first.
func New(ctx context.Context, round *delivery.Round, options Options) *Round {
	r := &Round{
		Round: round, options: options,
		topVerified: make(chan struct{}), topSeen: round.Seen(layout.Top), errands: map[layout.Repo]func() *delivery.Errand{},
		parcels: map[delivery.Hashed]*delivery.Parcel{},
	}
	// Part of the transport stays free for requests that are needed now.
	r.queue = queue{running: &r.running, free: max(1, options.Concurrency*7/8)}
	r.ctx, r.cancel = context.WithCancel(context.WithoutCancel(ctx))
	return r
}

// Stop ends the requests that were started ahead of need.
func (r *Round) Stop() {
	r.mu.Lock() // under which nothing starts any more
	r.cancel()
	r.mu.Unlock()
	r.running.Wait()
}

// Order returns a repo's offers, for which it may have asked already.
func (r *Round) Order(ctx context.Context, repo layout.Repo) delivery.Offers {
	if repo == layout.Top {
		return r.offerTop
	}
	errand := r.take(repo)
	if !errand.Local && !r.binIsCached(repo) {
		go r.askAhead(ctx, errand) // while the bin is on its way
	}
	return errand.Run
}

func (r *Round) offerTop(ctx context.Context, accept func(*delivery.Offer) (*trust.Repo, error)) error {
	errand := r.Errand(layout.Top)
	if !errand.Local {
		r.expectNames()
	}
	err := errand.Run(ctx, func(offer *delivery.Offer) (_ *trust.Repo, err error) {
		r.top, err = accept(offer)
		return r.top, err
	})
	if err == nil {
		close(r.topVerified)
		r.expectNames()
	}
	return err
}

// take returns the errand that was begun ahead of need, or a new one.
func (r *Round) take(repo layout.Repo) *delivery.Errand {
	r.mu.Lock()
	begun := r.errands[repo]
	if len(r.options.Names) > 0 || repo == layout.Catalog {
		r.errands[repo] = nil
	}
	r.mu.Unlock()
	if begun != nil {
		return begun()
	}
	return r.Errand(repo)
}

// reason is why a name is expected.
type reason int

const (
	requested reason = iota
	hinted
	// remembered is a dependency according to the cache.
	remembered
)

func (r *Round) expectNames() {
	for _, name := range r.options.Names {
		r.expect(name, requested)
	}
	if r.options.Catalog {
		r.expectRepo(layout.Catalog, requested)
	}
}

func (r *Round) expect(name string, why reason) {
	if layout.CheckName(name) == nil {
		r.expectRepo(layout.Package(name), why)
	}
}

func (r *Round) expectRepo(repo layout.Repo, why reason) {
	errand := r.begin(repo)
	switch {
	case errand == nil:
	case why == hinted: // nearest first, as hints have them
		r.lookAhead(repo, errand(), why)
	default:
		r.running.Go(func() { r.lookAhead(repo, errand(), why) })
	}
}

// begin returns nil for a repo that is expected already, or is one too many.
func (r *Round) begin(repo layout.Repo) func() *delivery.Errand {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, begun := r.errands[repo]; begun || r.Offline || len(r.errands) >= maxExpected || r.ctx.Err() != nil {
		return nil
	}
	r.errands[repo] = sync.OnceValue(func() *delivery.Errand { return r.Errand(repo) })
	return r.errands[repo]
}

// lookAhead asks for a package's roles, its dependencies and its bin.
func (r *Round) lookAhead(repo layout.Repo, errand *delivery.Errand, why reason) {
	if !errand.HasCopy() && (why == remembered || r.provedAbsent(repo)) {
		return
	}
	start := r.inTurn
	if why == requested {
		start = r.running.Go
	}
	if !errand.Local {
		start(func() { r.askAhead(r.ctx, errand) })
	}
	switch {
	case r.options.ClosureIn == "":
	case errand.HasCopy():
		r.followCache(errand)
	case why == requested && r.hintFiles.Add(1) <= maxHintFiles:
		r.running.Go(func() { r.followHints(repo) })
	}
	select {
	case <-r.topVerified:
		if !errand.Local || !r.binIsCached(repo) {
			start(func() { _, _ = r.top.Find(r.ctx, r.Bin, repo.AnchorTarget()) })
		}
	case <-r.ctx.Done():
	}
}

func (r *Round) inTurn(request func()) {
	r.queue.add(func() {
		if r.ctx.Err() == nil {
			request()
		}
	})
}

// binIsCached reports whether finding a repo's anchor should need no request.
func (r *Round) binIsCached(repo layout.Repo) bool {
	bin := r.top.FirstDelegate(repo.AnchorTarget())
	listed := r.top.Snapshot.Signed.Meta[bin+".json"]
	return listed != nil && listed.Version == r.topSeen[bin].Version && r.Content.OnDisk()
}

// provedAbsent reports whether the cache already shows that there is no such repo.
func (r *Round) provedAbsent(repo layout.Repo) bool {
	select {
	case <-r.topVerified:
	default:
		return false
	}
	if !r.binIsCached(repo) {
		return false
	}
	found, err := r.top.Find(r.ctx, r.Bin, repo.AnchorTarget())
	return err == nil && found.Target == nil
}

func (r *Round) followHints(repo layout.Repo) {
	for _, name := range r.Hints(r.ctx, repo, r.options.ClosureIn) {
		r.expect(name, hinted) // waits for the top level, so that each bundle travels with its bin
	}
}

// followCache expects what a package depended on when it was last read.
func (r *Round) followCache(errand *delivery.Errand) {
	for _, target := range r.shardsIn(errand.CachedTargets()) {
		custom, _ := role.CustomOf[role.ShardCustom](target)
		for _, name := range custom.Depends {
			r.expect(name, remembered)
		}
	}
}
