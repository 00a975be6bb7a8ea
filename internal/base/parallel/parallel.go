// Package parallel works on the items of a slice with a bounded number of goroutines.
// Every function returns only when no work is running.
package parallel

import (
	"context"
	"errors"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// Each stops at the first error, and returns it.
func Each[T any](ctx context.Context, workers int, items []T, work func(ctx context.Context, i int, item T) error) error {
	return Numbered(ctx, workers, len(items), func(ctx context.Context, _, i int) error { return work(ctx, i, items[i]) })
}

// Map is Each with a result for every item, in the items' order.
func Map[T, R any](ctx context.Context, workers int, items []T, work func(context.Context, T) (R, error)) ([]R, error) {
	results := make([]R, len(items))
	err := Each(ctx, workers, items, func(ctx context.Context, i int, item T) (err error) {
		results[i], err = work(ctx, item)
		return err
	})
	if err != nil {
		return nil, err
	}
	return results, nil
}

// MapAll goes on past failures and joins them, so that a lesser one cannot hide
// a forgery. It returns every result, also beside an error.
func MapAll[T, R any](ctx context.Context, workers int, items []T, work func(context.Context, T) (R, error)) ([]R, error) {
	results, failures := make([]R, len(items)), make([]error, len(items))
	stopped := Each(ctx, workers, items, func(_ context.Context, i int, item T) error {
		results[i], failures[i] = work(ctx, item) // the caller's context, which outlasts this call
		return nil
	})
	return results, errors.Join(append(failures, stopped)...)
}

// Numbered is Each for 0 to n-1, and for workers that each have something of their own.
func Numbered(ctx context.Context, workers, n int, work func(ctx context.Context, worker, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for worker := range min(max(workers, 1), n) {
		group.Go(func() error {
			for i := int(next.Add(1) - 1); i < n; i = int(next.Add(1) - 1) {
				if err := ctx.Err(); err != nil {
					return err
				}
				if err := work(ctx, worker, i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}
