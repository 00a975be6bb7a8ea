package parallel

import (
	"context"
	"sync"
	"sync/atomic"
)

// InOrder runs work on every item, at most window items ahead of use, which gets
// the results in the items' order. It returns when no work is running.
func InOrder[T, R any](ctx context.Context, items []T, window int, work func(context.Context, T) (R, error), use func(T, R) error) error {
	type outcome struct {
		result R
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()

	// Item i reports to slots[i%window], which is free once item i-window was used.
	slots, tickets := make([]chan outcome, window), make(chan struct{}, window)
	for i := range slots {
		slots[i] = make(chan outcome, 1)
		tickets <- struct{}{}
	}
	defer close(tickets)
	var next atomic.Int64
	for range min(window, len(items)) {
		workers.Go(func() {
			for range tickets {
				i := int(next.Add(1) - 1)
				if i >= len(items) {
					return
				}
				done := outcome{err: ctx.Err()}
				if done.err == nil {
					done.result, done.err = work(ctx, items[i])
				}
				slots[i%window] <- done
			}
		})
	}
	for i, item := range items {
		done := <-slots[i%window]
		if done.err == nil {
			done.err = use(item, done.result)
		}
		if done.err != nil {
			return done.err
		}
		tickets <- struct{}{}
	}
	return nil
}
