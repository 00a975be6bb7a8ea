package service

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/server/static"
)

// Serve runs the service on a listener until ctx ends, and calls ready before the first answer.
func (s *Service) Serve(ctx context.Context, listener *static.Listener, ready func()) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return s.Run(ctx, func() {
			ready()
			group.Go(func() error { return listener.Serve(ctx, s) })
		})
	})
	return group.Wait()
}
