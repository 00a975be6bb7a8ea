package channel

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Limits on requests that nothing verified has asked for yet.
const (
	maxHintFiles = 4
	maxEarly     = 2048
	// maxHeld limits the bytes of large replies that wait to be verified.
	maxHeld    = 16 << 20
	smallReply = 8 << 10
)

// early starts requests ahead of need. Nothing here decides a result: whatever
// fails or is skipped is done again when it is needed.
type early struct {
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup
	topReady chan struct{}
	// slots leaves part of the transport free for requests that are needed now.
	slots chan struct{}
	held  atomic.Int64
	hints atomic.Int64

	mu sync.Mutex
	// visits has nil for a repo whose visit was taken.
	visits map[layout.Repo]func() *visit
}

func (e *early) init(ctx context.Context, concurrency int) {
	e.ctx, e.cancel = context.WithCancel(context.WithoutCancel(ctx))
	e.topReady = make(chan struct{})
	e.slots = make(chan struct{}, max(1, concurrency*7/8))
	e.visits = map[layout.Repo]func() *visit{}
}

func (e *early) stop() {
	e.cancel()
	e.running.Wait()
}

func (e *early) mayHold(r reply) bool {
	if r.weight() == 0 || e.held.Add(r.weight()) <= maxHeld {
		return true
	}
	e.held.Add(-r.weight())
	return false
}

func (e *early) inSlot(request func()) {
	select {
	case e.slots <- struct{}{}:
		request()
		<-e.slots
	case <-e.ctx.Done():
	}
}

// takeVisit returns the visit that was begun early, or a new one.
func (v *View) takeVisit(repo layout.Repo) *visit {
	e := &v.early
	e.mu.Lock()
	begun := e.visits[repo]
	if len(v.plan.Expect) > 0 {
		e.visits[repo] = nil
	}
	e.mu.Unlock()
	if begun != nil {
		return begun()
	}
	return v.newVisit(repo)
}

func (v *View) expect() {
	if v.channel.options.Offline {
		return
	}
	for _, name := range v.plan.Expect {
		if layout.CheckName(name) == nil {
			v.begin(name, requested)
		}
	}
}

// reason is why a name is expected.
type reason int

const (
	requested reason = iota
	hinted
	// remembered is a dependency according to the cache.
	remembered
)

func (v *View) begin(name string, why reason) {
	e, repo := &v.early, layout.Package(name)
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, begun := e.visits[repo]; begun || len(e.visits) >= maxEarly || e.ctx.Err() != nil {
		return
	}
	prepare := sync.OnceValue(func() *visit { return v.newVisit(repo) })
	e.visits[repo] = prepare
	e.running.Go(func() { v.anticipate(prepare(), why) })
}

func (v *View) anticipate(w *visit, why reason) {
	e := &v.early
	if w.held.Body == nil && (why == remembered || v.provedAbsent(w.repo)) {
		return
	}
	start := func(request func()) { e.running.Go(func() { e.inSlot(request) }) }
	if why == requested {
		start = e.running.Go
	}
	if !w.local {
		start(func() { w.ask(e.ctx) })
	}
	switch {
	case v.plan.ClosureIn == "":
	case w.held.Body != nil:
		for _, name := range w.heldDepends() {
			v.begin(name, remembered)
		}
	case why == requested && e.hints.Add(1) <= maxHintFiles:
		e.running.Go(func() { v.followHints(w.repo) })
	}
	select {
	case <-e.topReady:
		if !v.binIsCached(w.repo) || !w.local {
			start(func() { _, _ = v.Find(e.ctx, w.repo.AnchorTarget()) })
		}
	case <-e.ctx.Done():
	}
}

// provedAbsent reports whether the cache already shows that there is no such repo.
func (v *View) provedAbsent(repo layout.Repo) bool {
	select {
	case <-v.early.topReady:
	default:
		return false
	}
	if !v.binIsCached(repo) {
		return false
	}
	found, err := v.Find(v.early.ctx, repo.AnchorTarget())
	return err == nil && found.Target == nil
}

func (v *View) followHints(repo layout.Repo) {
	site := v.channel.sites.First()
	site.Prepare()
	response, err := site.Get(v.early.ctx, transport.Request{Path: repo.Hints(), Limit: bundle.MaxHintsSize})
	var names []string
	err = errors.Join(err, decoding(func() (err error) {
		names, err = bundle.DecodeHints(response.Body, v.plan.ClosureIn)
		return err
	}))
	if err == nil {
		for _, name := range names {
			v.begin(name, hinted)
		}
	}
}

// heldDepends returns what the package depended on when it was last read.
func (w *visit) heldDepends() (names []string) {
	var raw []byte
	if w.held.Loose {
		raw = w.view.channel.content.Content(w.heldTargets)
	} else if roles, err := w.heldBundle(); err == nil {
		raw = roles.Targets
	}
	targets, err := role.Decode[role.Targets](raw)
	if err != nil {
		return nil
	}
	for _, subdir := range []string{w.view.plan.ClosureIn, layout.Noarch} {
		more, _ := dependsIn(targets.Signed, subdir)
		names = append(names, more...)
	}
	return names
}
