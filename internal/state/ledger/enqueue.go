package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"sync"
)

// queueLock makes PostgreSQL commit changes in the order of their IDs, as SQLite does.
const queueLock = `SELECT pg_advisory_xact_lock(hashtext('tufshard queue ' || current_schema()))`

// arrivals gathers the changes that come while SQLite is busy, so that they share one sync.
type arrivals struct {
	mu      sync.Mutex
	waiting []*arrival
	// leader is held by the caller that writes for all.
	leader sync.Mutex
}

type arrival struct {
	change Change
	done   bool
	err    error
}

// Enqueue makes a change durable, and returns it with its ID. If its RetryKey
// is known, it returns the earlier change instead.
func (l *Ledger) Enqueue(ctx context.Context, c Change) (stored Change, err error) {
	if l.shared {
		// One statement, so that a process that is paused never holds the lock.
		stored, err = l.insertChange(ctx, l.db, c)
	} else {
		stored, err = l.enqueueTogether(context.WithoutCancel(ctx), c)
	}
	if err != nil {
		return Change{}, fmt.Errorf("queueing a change: %w", err)
	}
	return stored, nil
}

func (l *Ledger) enqueueTogether(ctx context.Context, c Change) (Change, error) {
	mine, all := &arrival{change: c}, &l.arrivals
	all.mu.Lock()
	all.waiting = append(all.waiting, mine)
	all.mu.Unlock()

	all.leader.Lock()
	defer all.leader.Unlock()
	if mine.done {
		return mine.change, mine.err
	}
	var group []*arrival
	err := l.transact(ctx, func(tx *sql.Tx) (err error) {
		group = all.take()
		for i := 0; i < len(group) && err == nil; i++ {
			group[i].change, err = l.insertChange(ctx, tx, group[i].change)
		}
		return err
	})
	if group == nil { // the transaction never began
		group = all.take()
	}
	for _, a := range group {
		a.done, a.err = true, err
	}
	return mine.change, mine.err
}

func (a *arrivals) take() (group []*arrival) {
	a.mu.Lock()
	defer a.mu.Unlock()
	group, a.waiting = a.waiting, nil
	return group
}

func (l *Ledger) insertChange(ctx context.Context, db querier, c Change) (Change, error) {
	source := `WHERE true`
	if l.shared {
		source = `FROM (` + queueLock + `) AS locked`
	}
	var finished int64
	if !c.Waiting() {
		finished, c.Finished = c.Accepted.UnixMilli(), c.Accepted
	}
	ids, err := collect(ctx, db, sqlf(
		`INSERT INTO changes (state, kind, name, actor, stage, accepted, finished, retry_key, digest, spooled, outcome, request, edit)
		SELECT $1, $2, $3, $4, $5, $6, $7, NULLIF($8, ''), $9, $10, $11, $12, $13 `+source+` ON CONFLICT DO NOTHING RETURNING id`,
		string(c.State), c.Kind, c.Name, c.Actor, c.Stage, c.Accepted.UnixMilli(), finished, c.RetryKey, c.Digest,
		strings.Join(c.Spooled, " "), c.Outcome, blobOrNull(c.Request), blobOrNull(c.Edit)), scanOne[int64])
	if err != nil {
		return c, err
	}
	if len(ids) == 0 {
		return changeByKey(ctx, db, c.RetryKey)
	}
	c.ID, c.EditSize = ids[0], len(c.Edit)
	return c, nil
}

func blobOrNull(data []byte) sql.Null[[]byte] { return sql.Null[[]byte]{V: data, Valid: len(data) > 0} }

// ChangeByKey returns the change that has a RetryKey.
func (l *Ledger) ChangeByKey(ctx context.Context, key string) (Change, error) {
	return changeByKey(ctx, l.db, key)
}

func changeByKey(ctx context.Context, db querier, key string) (Change, error) {
	found, err := collect(ctx, db, sqlf(selectChanges+`WHERE retry_key = $1`, key), scanChange)
	return only(found, err, ErrNoChange)
}
