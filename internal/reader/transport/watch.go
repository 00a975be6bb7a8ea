package transport

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"
)

const (
	// minRate is the slowest transfer that counts as progress, in bytes a second.
	minRate = 2 << 10
	// maxStarved is how many timeouts a request may sit out while others use the link.
	maxStarved = 6
	// maxPeriods is how many timeouts a file other than a stream may take in all.
	maxPeriods = 30
)

var (
	errSilent  = errors.New("timed out: the server sends nothing")
	errTrickle = errors.New("timed out: the server sends too slowly")
)

// watch ends a request that makes no real progress.
type watch struct {
	client  *Client
	cancel  context.CancelCauseFunc
	endless bool

	mu               sync.Mutex
	timer            *time.Timer
	paused           bool
	own, allBefore   int64
	starved, periods int
}

type watchKey struct{}

func (c *Client) watch(ctx context.Context, endless bool) (context.Context, *watch) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &watch{client: c, cancel: cancel, endless: endless}
	return context.WithValue(ctx, watchKey{}, w), w
}

// watchOf is nil for a file in a folder.
func watchOf(ctx context.Context) *watch {
	w, _ := ctx.Value(watchKey{}).(*watch)
	return w
}

// pause stops the clock while the request waits for this program, not the server.
func (w *watch) pause() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paused = true
	if w.timer != nil {
		w.timer.Stop()
	}
}

func (w *watch) resume() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paused = false
	w.nextPeriod()
}

func (w *watch) end() {
	w.pause()
	w.cancel(nil)
}

func (w *watch) nextPeriod() {
	w.own, w.allBefore = 0, w.client.received.Load()
	if w.timer == nil {
		w.timer = time.AfterFunc(w.client.timeout, w.check)
	} else {
		w.timer.Reset(w.client.timeout)
	}
}

func (w *watch) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.paused {
		return
	}
	enough := int64(minRate * w.client.timeout.Seconds())
	linkBusy := w.client.received.Load()-w.allBefore > enough
	w.periods++
	w.starved++
	if w.own > enough {
		w.starved = 0
	}
	switch {
	case linkBusy && w.starved <= maxStarved && (w.endless || w.periods < maxPeriods):
		w.nextPeriod()
	case w.own == 0:
		w.cancel(errSilent)
	default:
		w.cancel(errTrickle)
	}
}

// watchedBody reports a body's progress, and marks its failures as the network's.
type watchedBody struct {
	io.Reader
	watch *watch
}

func (b watchedBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	b.watch.client.received.Add(int64(n))
	b.watch.mu.Lock()
	b.watch.own += int64(n)
	b.watch.mu.Unlock()
	if err != nil && err != io.EOF {
		err = transient{error: err}
	}
	return n, err
}

type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s semaphore) release() { <-s }
