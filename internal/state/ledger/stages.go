package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
)

// ErrNoStage means that a stage holds no change.
var ErrNoStage = errors.New("there is no such stage")

// ErrCommitting means that an earlier commit of a stage is still queued.
var ErrCommitting = errors.New("an earlier commit of the stage is still queued")

// inStage includes an upload that could not be parsed, so that the rest is never published without it.
const inStage = `state IN ('staged', 'failed') AND stage <> '' AND name <> '' AND commit_id = 0`

// StagedChanges returns what all stages hold, by stage.
func (l *Ledger) StagedChanges(ctx context.Context) ([]Change, error) {
	return collect(ctx, l.db, sqlf(selectChanges+`WHERE `+inStage+` ORDER BY stage, id`), scanChange)
}

// StagedNames lists the packages that a stage would change.
func (l *Ledger) StagedNames(ctx context.Context, stage string) ([]string, error) {
	return collect(ctx, l.db, sqlf(`SELECT DISTINCT name FROM changes WHERE stage = $1 AND `+inStage, stage), scanOne[string])
}

// Members returns the changes that a commit took from its stage, failed ones too.
func (l *Ledger) Members(ctx context.Context, commit Change) ([]Change, error) {
	return collect(ctx, l.db, sqlf(selectChanges+`WHERE stage <> '' AND stage = $1 AND commit_id = $2 ORDER BY id`, commit.Stage, commit.ID), scanChange)
}

// CommitStage queues all of commit.Stage as one, if allow accepts its changes.
// While that commit is queued, its actor gets it again.
func (l *Ledger) CommitStage(ctx context.Context, commit Change, allow func([]Change) error) (Change, error) {
	commit.State, commit.Kind = Queued, KindCommit
	err := l.withQueue(ctx, func(tx *sql.Tx) error {
		if earlier, err := changeByKey(ctx, tx, commit.RetryKey); !errors.Is(err, ErrNoChange) {
			commit = earlier
			return err
		}
		// Read first: if a queued commit fails just now, what it gives back is then seen below.
		queued, err := collect(ctx, tx, sqlf(selectChanges+`WHERE stage <> '' AND stage = $1 AND state = 'queued' AND name = ''`, commit.Stage), scanChange)
		if err != nil {
			return err
		}
		staged, err := allowedStage(ctx, tx, commit.Stage, allow)
		// An operator may take up anyone's, such as that of a job that died.
		if len(queued) > 0 && errors.Is(err, ErrNoStage) && (queued[0].Actor == commit.Actor || !strings.HasPrefix(commit.Actor, "token:")) {
			commit = queued[0]
			return nil
		}
		if len(queued) > 0 && err == nil {
			return ErrCommitting // should that one fail, this one would publish only what came since
		}
		if err == nil {
			commit, err = l.insertChange(ctx, tx, commit)
		}
		if err == nil {
			// One that a worker fails just now belongs to the commit too, and fails it.
			_, err = tx.ExecContext(ctx, `UPDATE changes SET commit_id = $1, state = CASE state WHEN 'staged' THEN 'queued' ELSE state END
				WHERE id IN `+idList(IDs(staged)), commit.ID)
		}
		return err
	})
	return commit, err
}

// DropStage discards a stage, if allow accepts its changes, and returns them.
func (l *Ledger) DropStage(ctx context.Context, stage string, by Entry, allow func([]Change) error) (dropped []Change, err error) {
	err = l.withQueue(ctx, func(tx *sql.Tx) (err error) {
		if dropped, err = allowedStage(ctx, tx, stage, allow); err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, `UPDATE changes SET state = 'dropped', finished = $1, `+forgetInput+` WHERE id IN `+idList(IDs(dropped)), by.Time.UnixMilli())
		if err != nil {
			return err
		}
		by.Action, by.Detail = "stage drop", fmt.Sprintf("%s: %d changes", stage, len(dropped))
		return journal(ctx, tx, by)
	})
	return dropped, err
}

// withQueue is a transaction during which no change is added.
func (l *Ledger) withQueue(ctx context.Context, work func(*sql.Tx) error) error {
	return l.transact(ctx, func(tx *sql.Tx) error {
		if l.shared {
			if _, err := tx.ExecContext(ctx, queueLock); err != nil {
				return err
			}
		}
		return work(tx)
	})
}

func allowedStage(ctx context.Context, tx *sql.Tx, stage string, allow func([]Change) error) ([]Change, error) {
	staged, err := collect(ctx, tx, sqlf(selectChanges+`WHERE stage = $1 AND `+inStage, stage), scanChange)
	if _, err := only(staged, err, ErrNoStage); err != nil {
		return nil, err
	}
	return staged, allow(staged)
}

// IDs returns the ID of each change.
func IDs(changes []Change) []int64 {
	ids := make([]int64, len(changes))
	for i, c := range changes {
		ids[i] = c.ID
	}
	return ids
}
