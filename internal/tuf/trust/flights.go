package trust

import (
	"context"
	"sync"
)

// flights computes each key's value once for all who ask. It keeps successes;
// a failure goes only to those who were waiting for it.
type flights[K comparable, V any] struct {
	mu    sync.Mutex
	byKey map[K]*flight[V]
}

type flight[V any] struct {
	done      chan struct{}
	value     V
	err       error
	abandoned bool
}

func (f *flights[K, V]) do(ctx context.Context, key K, compute func() (V, error)) (V, error) {
	for {
		current, mine := f.join(key)
		if mine {
			current.value, current.err = compute()
			if current.err != nil {
				current.abandoned = ctx.Err() != nil
				f.mu.Lock()
				delete(f.byKey, key)
				f.mu.Unlock()
			}
			close(current.done)
			return current.value, current.err
		}
		select {
		case <-current.done:
			if !current.abandoned {
				return current.value, current.err
			}
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
	}
}

func (f *flights[K, V]) join(key K) (_ *flight[V], mine bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if current, ok := f.byKey[key]; ok {
		return current, false
	}
	if f.byKey == nil {
		f.byKey = map[K]*flight[V]{}
	}
	f.byKey[key] = &flight[V]{done: make(chan struct{})}
	return f.byKey[key], true
}
