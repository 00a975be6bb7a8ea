package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"time"
)

// Backlog is what the service has yet to do.
type Backlog struct {
	// Queued changes wait to be signed.
	Queued bool
	// FirstAccepted and LastSigned span the changes that wait for the indexes. They are zero if none does.
	FirstAccepted, LastSigned time.Time
	// Unindexed means that some commit, perhaps a command's, left writes or tasks other than hints.
	Unindexed          bool
	Hints, Unannounced bool
}

// Backlog is cheap enough to poll.
func (l *Ledger) Backlog(ctx context.Context) (b Backlog, err error) {
	var first, last int64
	err = l.db.QueryRowContext(ctx, `SELECT
		EXISTS (SELECT 1 FROM changes WHERE state = 'queued'),
		COALESCE((SELECT MIN(accepted) FROM changes WHERE state = 'signed'), 0),
		COALESCE((SELECT MAX(finished) FROM changes WHERE state = 'signed'), 0),
		EXISTS (SELECT 1 FROM tasks WHERE kind <> $1) OR EXISTS (SELECT 1 FROM pending),
		EXISTS (SELECT 1 FROM tasks WHERE kind = $1),
		EXISTS (SELECT 1 FROM changes WHERE announce = 1)`, string(WriteHints)).Scan(&b.Queued, &first, &last, &b.Unindexed, &b.Hints, &b.Unannounced)
	if err != nil {
		return b, fmt.Errorf("reading the ledger: %w", err)
	}
	b.FirstAccepted, b.LastSigned = timeOrZero(first), timeOrZero(last)
	return b, nil
}

// Beat records that an indexer is at work.
func (l *Ledger) Beat(ctx context.Context, now time.Time) error {
	_, err := l.exec(ctx, sqlf(`INSERT INTO heartbeat VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET at = excluded.at`, now.UnixMilli()))
	return err
}

// Heartbeat returns the time of the last Beat, or zero.
func (l *Ledger) Heartbeat(ctx context.Context) (time.Time, error) {
	var at int64
	err := l.db.QueryRowContext(ctx, `SELECT COALESCE(MAX(at), 0) FROM heartbeat`).Scan(&at)
	return timeOrZero(at), err
}

// FirstDue returns when the first repo or bin should be renewed.
func (l *Ledger) FirstDue(ctx context.Context) (time.Time, error) {
	var repos, bins sql.NullInt64
	err := l.db.QueryRowContext(ctx, `SELECT (SELECT MIN(due) FROM repos), (SELECT MIN(due) FROM bins)`).Scan(&repos, &bins)
	return fromMilli(min(repos.Int64, bins.Int64)), err
}

// LongestRetired returns about limit of the files that were superseded by a
// time, oldest first. What one commit took from one repo stays together.
func (l *Ledger) LongestRetired(ctx context.Context, by time.Time, limit int) ([]Retired, error) {
	const columns = `SELECT path, repo, at FROM retired `
	page, err := collect(ctx, l.db, sqlf(columns+`WHERE at <= $1 ORDER BY at, repo LIMIT $2`, by.UnixMilli(), limit), scanRetired)
	if err != nil || len(page) < limit {
		return page, err
	}
	last := page[limit-1]
	rest, err := collect(ctx, l.db, sqlf(columns+`WHERE at = $1 AND repo = $2`, last.At.UnixMilli(), string(last.Repo)), scanRetired)
	return append(slices.DeleteFunc(page, func(r Retired) bool { return r.At.Equal(last.At) && r.Repo == last.Repo }), rest...), err
}

// RetiredIndexes is LongestRetired for the catalog's copies of indexes.
func (l *Ledger) RetiredIndexes(ctx context.Context, by time.Time, limit int) ([]Retired, error) {
	return collect(ctx, l.db, sqlf(`SELECT path, repo, at FROM retired
		WHERE repo = 'catalog' AND at <= $1 AND path LIKE '%.repodata_shards%' ORDER BY at LIMIT $2`, by.UnixMilli(), limit), scanRetired)
}
