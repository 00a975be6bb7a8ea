package proxy

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/singleflight"
)

// await starts or joins work, which goes on even if ctx ends.
func await[T any](ctx context.Context, flight *singleflight.Group, work func() (T, error)) (value T, err error) {
	select {
	case result := <-flight.DoChan("", func() (any, error) { return work() }):
		return result.Val.(T), result.Err
	case <-ctx.Done():
		return value, ctx.Err()
	}
}

// lazy is a value that is computed when first needed, and again after a failure.
type lazy[T any] struct {
	compute func() (T, error)
	value   atomic.Pointer[T]
	flight  singleflight.Group
}

func newLazy[T any](compute func() (T, error)) *lazy[T] { return &lazy[T]{compute: compute} }

func (l *lazy[T]) get(ctx context.Context) (T, error) {
	if value := l.value.Load(); value != nil {
		return *value, nil
	}
	return await(ctx, &l.flight, func() (T, error) {
		value, err := l.compute()
		if err == nil {
			l.value.Store(&value)
		}
		return value, err
	})
}
