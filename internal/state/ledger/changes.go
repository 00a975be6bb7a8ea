package ledger

import (
	"context"
	"database/sql"
	"errors"
	"strconv"
	"strings"
	"time"
)

// State is how far a change has come. The values are stored.
type State string

// A change goes from Staged or Queued to Signed and Published, or ends as Failed or Dropped.
const (
	Staged    State = "staged"
	Queued    State = "queued"
	Signed    State = "signed"
	Published State = "published"
	Failed    State = "failed"
	Dropped   State = "dropped"
)

// KindCommit is the kind of the change that stands for a stage's commit. It has no Name.
const KindCommit = "commit"

// ErrNoChange means that no change has an ID, or that it has been forgotten.
var ErrNoChange = errors.New("there is no such change")

// Change is an entry of the service's queue.
type Change struct {
	ID    int64
	State State
	Kind  string
	// Name is the one package that the change may touch.
	Name, Actor, Stage string
	// CommitID is the change that has committed its stage.
	CommitID           int64
	Accepted, Finished time.Time
	// Indexed is when the batch that published it began.
	Indexed time.Time
	// RetryKey, if set, makes a second change with this key the same change.
	// Digest then tells whether it asked for the same.
	RetryKey, Digest string
	// Spooled names the spool entries that it needs until it is signed.
	Spooled []string
	// Outcome is the publisher's account of what it did, or why it failed.
	Outcome string
	// Request is what a worker needs to make Edit, and Edit is what the
	// publisher needs. Only Whole reads them, and both go once they have served.
	Request, Edit []byte
	// EditSize is 0 until the change is parsed.
	EditSize int
}

// Waiting reports whether the change may still be signed.
func (c Change) Waiting() bool { return c.State == Staged || c.State == Queued }

const (
	changeColumns = `id, state, kind, name, actor, stage, commit_id, accepted, finished, indexed, digest, spooled, outcome, COALESCE(LENGTH(edit), 0)`
	selectChanges = `SELECT ` + changeColumns + ` FROM changes `
	isWaiting     = `state IN ('staged', 'queued')`
)

func scanChange(rows *sql.Rows) (c Change, err error) {
	err = c.scan(rows)
	return c, err
}

func (c *Change) scan(rows *sql.Rows, more ...any) error {
	var accepted, finished, indexed int64
	var spooled string
	err := rows.Scan(append([]any{
		&c.ID, &c.State, &c.Kind, &c.Name, &c.Actor, &c.Stage, &c.CommitID, &accepted, &finished, &indexed,
		&c.Digest, &spooled, &c.Outcome, &c.EditSize,
	}, more...)...)
	c.Accepted, c.Finished, c.Indexed, c.Spooled = fromMilli(accepted), timeOrZero(finished), timeOrZero(indexed), strings.Fields(spooled)
	return err
}

func idList(ids []int64) string {
	texts := make([]string, len(ids))
	for i, id := range ids {
		texts[i] = strconv.FormatInt(id, 10)
	}
	return "(" + strings.Join(texts, ",") + ")"
}

// Change returns one change.
func (l *Ledger) Change(ctx context.Context, id int64) (Change, error) {
	found, err := collect(ctx, l.db, sqlf(selectChanges+`WHERE id = $1`, id), scanChange)
	return only(found, err, ErrNoChange)
}

// Whole returns changes with their Request and Edit, in the order of their IDs.
func (l *Ledger) Whole(ctx context.Context, ids ...int64) ([]Change, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	return collect(ctx, l.db, sqlf(`SELECT `+changeColumns+`, request, edit FROM changes WHERE id IN `+idList(ids)+` ORDER BY id`),
		func(rows *sql.Rows) (c Change, err error) {
			err = c.scan(rows, &c.Request, &c.Edit)
			return c, err
		})
}

// Queue returns the changes that wait to be signed, in order. Those of a stage
// stand where its commit does, and before it.
func (l *Ledger) Queue(ctx context.Context) ([]Change, error) {
	return collect(ctx, l.db, sqlf(selectChanges+`WHERE state = 'queued' ORDER BY CASE commit_id WHEN 0 THEN id ELSE commit_id END, id`), scanChange)
}

// Unparsed lists the first changes that wait for a worker.
func (l *Ledger) Unparsed(ctx context.Context, limit int) ([]int64, error) {
	return collect(ctx, l.db, sqlf(`SELECT id FROM changes WHERE `+isWaiting+` AND edit IS NULL AND name <> '' ORDER BY id LIMIT $1`, limit), scanOne[int64])
}

// RecentChanges returns the last changes, newest first.
func (l *Ledger) RecentChanges(ctx context.Context, limit int) ([]Change, error) {
	return collect(ctx, l.db, sqlf(selectChanges+`ORDER BY id DESC LIMIT $1`, limit), scanChange)
}

// CountChanges counts the changes in a state.
func (l *Ledger) CountChanges(ctx context.Context, state State) (n int, err error) {
	err = l.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM changes WHERE state = $1`, string(state)).Scan(&n)
	return n, err
}

// SpooledForChanges lists the spool entries of the changes that may still be signed.
func (l *Ledger) SpooledForChanges(ctx context.Context) ([]string, error) {
	lists, err := collect(ctx, l.db, sqlf(`SELECT spooled FROM changes WHERE `+isWaiting+` AND spooled <> ''`), scanOne[string])
	return strings.Fields(strings.Join(lists, " ")), err
}

// Unannounced returns the first published changes that Publish left to be announced.
func (l *Ledger) Unannounced(ctx context.Context, limit int) ([]Change, error) {
	return collect(ctx, l.db, sqlf(selectChanges+`WHERE announce = 1 ORDER BY id LIMIT $1`, limit), scanChange)
}
