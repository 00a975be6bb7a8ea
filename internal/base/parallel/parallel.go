package store

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// inParallel hands items to numbered workers, and stops at the first error.
func inParallel[T any](ctx context.Context, workers int, items []T, do func(worker int, item T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for worker := range min(workers, len(items)) {
		group.Go(func() error {
			for i := next.Add(1); i <= int64(len(items)); i = next.Add(1) {
				if err := ctx.Err(); err != nil {
					return err
				}
				if err := do(worker, items[i-1]); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}
