package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"sync"
	"time"
)

// Turn is a lock of PostgreSQL's, which serves those who wait in order. It only saves effort.
type Turn string

// The turns. Each is of one schema, as a channel is.
const (
	// CommandTurn keeps every other publisher from committing.
	CommandTurn Turn = `pg_advisory_xact_lock(hashtext('tufshard commit'), hashtext(current_schema()))`
	// ServiceTurn keeps out only commands, so that one indexer can take over from another.
	ServiceTurn Turn = `pg_advisory_xact_lock_shared(hashtext('tufshard commit'), hashtext(current_schema()))`
	// RepodataTurn admits one of the service's writers of repodata.json.
	RepodataTurn Turn = `pg_advisory_xact_lock(hashtext('tufshard repodata'), hashtext(current_schema()))`
)

// TakeTurn waits for a turn on a shared ledger, and does nothing on another. The turn
// lasts until end is called or the process dies, or ten seconds after it is paused.
func (l *Ledger) TakeTurn(ctx context.Context, turn Turn) (end func(), err error) {
	if !l.shared {
		return func() {}, nil
	}
	held, err := l.awaitTurn(ctx, turn)
	if err != nil {
		return nil, fmt.Errorf("locking the ledger: %w", err)
	}
	ctx, cancel := context.WithCancel(ctx)
	var keeping sync.WaitGroup
	keeping.Go(func() { l.keepTurn(ctx, turn, held) })
	return func() { cancel(); keeping.Wait() }, nil
}

// awaitTurn locks in a transaction, since a pooler may not keep a session.
func (l *Ledger) awaitTurn(ctx context.Context, turn Turn) (*sql.Tx, error) {
	tx, err := l.db.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	const limits = `SET LOCAL idle_in_transaction_session_timeout = '10s'; SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; `
	if _, err := tx.ExecContext(ctx, limits+`SELECT `+string(turn)); err != nil {
		_ = tx.Rollback()
		return nil, err
	}
	return tx, nil
}

// keepTurn shows the server that this process is awake, and takes a lost turn again.
func (l *Ledger) keepTurn(ctx context.Context, turn Turn, held *sql.Tx) {
	for {
		select {
		case <-ctx.Done():
			_ = held.Rollback() // a broken connection ends the turn too
			return
		case <-time.After(time.Second):
		}
		if _, err := held.ExecContext(ctx, `SELECT 1`); err != nil {
			_ = held.Rollback()
			if again, err := l.awaitTurn(ctx, turn); err == nil {
				held = again
			}
		}
	}
}
