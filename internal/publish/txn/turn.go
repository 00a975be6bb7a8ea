package txn

import (
	"context"
	"fmt"
	"time"

	"github.com/gofrs/flock"
)

// Exclusively makes the publishers of one host take turns. Safety does not rest
// on it but on the ledger's revision; it spares them from undoing each other's plans.
func (p *Publisher) Exclusively(ctx context.Context, operation func() error) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.Ledger.Shared() {
		return operation()
	}
	lock := flock.New(p.Config.Path(p.Config.Ledger) + ".lock")
	defer lock.Close()
	waiting := time.AfterFunc(3*time.Second, func() { p.Warnf("waiting for another publisher to finish") })
	_, err := lock.TryLockContext(ctx, 10*time.Millisecond)
	waiting.Stop()
	if err != nil {
		return fmt.Errorf("locking the ledger: %w", err)
	}
	return operation()
}
