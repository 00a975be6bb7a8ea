package ledger

import (
	"context"
	"database/sql"
	"strings"
	"time"
)

const forgetInput = `request = NULL, edit = NULL, spooled = ''`

// Settlement is what a commit decides about a queued change. Since a commit
// needs the revision that it was planned at, each change is settled once.
type Settlement struct {
	ID int64
	// State is Signed, Failed, or Staged for a change that goes back to its stage.
	State   State
	Outcome string
	At      time.Time
}

func (c *Commit) saveSettled(ctx context.Context, tx *sql.Tx) error {
	var back []int64
	var ended []Settlement
	for _, s := range c.Settled {
		if s.State == Staged {
			back = append(back, s.ID)
		} else {
			ended = append(ended, s)
		}
	}
	if len(back) > 0 {
		if _, err := tx.ExecContext(ctx, `UPDATE changes SET commit_id = 0, state = CASE state WHEN 'queued' THEN 'staged' ELSE state END
			WHERE id IN `+idList(back)); err != nil {
			return err
		}
	}
	return execEach(ctx, tx, `UPDATE changes SET state = $1, outcome = $2, finished = $3, revision = $4, `+forgetInput+` WHERE id = $5`,
		ended, func(s Settlement) ([]any, error) {
			return []any{string(s.State), s.Outcome, s.At.UnixMilli(), c.Channel.Revision + 1, s.ID}, nil
		})
}

// Parsed stores a worker's result and the spool entries that it needs, unless another's came first.
func (l *Ledger) Parsed(ctx context.Context, id int64, edit []byte, spooled []string) (kept bool, err error) {
	n, err := l.exec(ctx, sqlf(`UPDATE changes SET edit = $1, spooled = $2, request = NULL WHERE id = $3 AND edit IS NULL AND `+isWaiting,
		edit, strings.Join(spooled, " "), id))
	return n > 0, err
}

// Unparsable fails a change, unless another worker's result came first.
func (l *Ledger) Unparsable(ctx context.Context, id int64, outcome string, now time.Time) (failed bool, err error) {
	n, err := l.exec(ctx, sqlf(`UPDATE changes SET state = 'failed', outcome = $1, finished = $2, `+forgetInput+`
		WHERE id = $3 AND edit IS NULL AND `+isWaiting, outcome, now.UnixMilli(), id))
	return n > 0, err
}

// Publish records that clients see all that was signed up to a revision, and
// returns when each of those changes was accepted.
func (l *Ledger) Publish(ctx context.Context, revision int64, announce bool, began, now time.Time) ([]time.Time, error) {
	flag := 0
	if announce {
		flag = 1
	}
	q := sqlf(`UPDATE changes SET state = 'published', finished = $1, indexed = $2, announce = $3
		WHERE state = 'signed' AND revision <= $4 RETURNING accepted`, now.UnixMilli(), began.UnixMilli(), flag, revision)
	defer l.lockForWriting()()
	return collect(ctx, l.db, q, func(rows *sql.Rows) (time.Time, error) {
		ms, err := scanOne[int64](rows)
		return fromMilli(ms), err
	})
}

// Announced takes changes off the list of Unannounced.
func (l *Ledger) Announced(ctx context.Context, ids []int64) error {
	_, err := l.exec(ctx, sqlf(`UPDATE changes SET announce = 0 WHERE id IN `+idList(ids)))
	return err
}

// ForgetChanges deletes the changes that ended before a time, but for the failures of
// a stage that still waits. The journal keeps what they did.
func (l *Ledger) ForgetChanges(ctx context.Context, before time.Time) error {
	_, err := l.exec(ctx, sqlf(`DELETE FROM changes WHERE state IN ('published', 'failed', 'dropped') AND finished < $1 AND announce = 0
		AND NOT (state = 'failed' AND stage IN (SELECT stage FROM changes WHERE stage <> '' AND `+isWaiting+`))`, before.UnixMilli()))
	return err
}
