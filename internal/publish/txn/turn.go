package txn

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/gofrs/flock"

	"github.com/tufshard/tufshard/internal/state/ledger"
)

// Exclusively makes publishers take turns. Safety does not rest on it but on the ledger's
// revision; without it, a long plan would start over for as long as short ones keep coming.
func (p *Publisher) Exclusively(ctx context.Context, operation func() error) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.Ledger.InBucket() {
		return p.Ledger.InTurn(ctx, operation)
	}
	waiting := time.AfterFunc(3*time.Second, func() { p.Warnf("waiting for another publisher to finish") })
	end, err := p.takeTurn(ctx)
	waiting.Stop()
	if err != nil {
		return err
	}
	defer end()
	return operation()
}

func (p *Publisher) takeTurn(ctx context.Context) (end func(), err error) {
	if p.Ledger.Shared() {
		return p.Ledger.TakeTurn(ctx, cmp.Or(p.options.Turn, ledger.CommandTurn))
	}
	lock := flock.New(p.Config.Path(p.Config.Ledger) + ".lock")
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return nil, fmt.Errorf("locking the ledger: %w", err)
	}
	return func() { _ = lock.Close() }, nil
}
