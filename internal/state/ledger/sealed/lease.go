package sealed

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	mathrand "math/rand/v2"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/state/store"
)

const leasePath = "ledger.lock"

// Lease makes jobs take turns. Safety does not rest on it, but on the head's tag.
//
// The object is empty while nobody has a turn. A holder keeps rewriting it, and loses
// the turn once a waiter has seen it unchanged for Length, so no clocks need agree.
type Lease struct {
	Bucket store.Bucket
	Length time.Duration
	// Waiting is told, once, that another job has the turn.
	Waiting func()

	mu sync.Mutex
	// tag is "" without the turn.
	tag  string
	stop context.CancelFunc
}

// Take waits for the turn. If this process had it, that is checked.
func (l *Lease) Take(ctx context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.renew(ctx); err != nil || l.tag != "" {
		return err
	}
	var seen string
	var since time.Time
	for tries := 0; ; tries++ {
		holder, tag, err := l.Bucket.Get(ctx, leasePath, 1<<10)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if tag != seen {
			seen, since = tag, time.Now()
		}
		if len(holder) == 0 || time.Since(since) > l.Length {
			if tag, err = l.rewrite(ctx, tag); err == nil {
				l.hold(ctx, tag)
			}
			if !errors.Is(err, store.ErrRaced) {
				return err
			}
		}
		if tries == 10 && l.Waiting != nil {
			l.Waiting()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(20*time.Millisecond + mathrand.N(min(l.Length/10, time.Duration(tries+1)*100*time.Millisecond))):
		}
	}
}

func (l *Lease) rewrite(ctx context.Context, over string) (string, error) {
	text := rand.Text()
	tag, err := l.Bucket.Swap(ctx, leasePath, over, []byte(text))
	if errors.Is(err, store.ErrRaced) { // perhaps by its own first try, whose answer was lost
		if holder, tag, _ := l.Bucket.Get(ctx, leasePath, 1<<10); string(holder) == text {
			return tag, nil
		}
	}
	return tag, err
}

func (l *Lease) hold(ctx context.Context, tag string) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	l.tag, l.stop = tag, stop
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(l.Length / 4):
				l.mu.Lock()
				if ctx.Err() == nil {
					_ = l.renew(ctx) // the next may succeed
				}
				l.mu.Unlock()
			}
		}
	}()
}

func (l *Lease) renew(ctx context.Context) error {
	if l.tag == "" {
		return nil
	}
	tag, err := l.rewrite(ctx, l.tag)
	if errors.Is(err, store.ErrRaced) {
		l.stop()
		tag, err = "", nil
	}
	if err == nil {
		l.tag = tag
	}
	return err
}

// Release ends the turn. If the bucket does not hear of that, the turn expires.
func (l *Lease) Release(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tag != "" {
		l.stop()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		_, _ = l.Bucket.Swap(ctx, leasePath, l.tag, nil)
		l.tag = ""
	}
}
