package ledger

import (
	"context"
	"database/sql"
	"encoding/json/v2"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// ErrStale means that another commit came first, or still owes writes.
var ErrStale = errors.New("the ledger has moved on")

// Commit is one atomic change of the ledger.
type Commit struct {
	// Channel is the new state, with the Revision that it was read at; 0 creates it.
	Channel *Channel
	Repos   []*Repo
	// DropBins deletes every bin before Bins are saved.
	DropBins bool
	Bins     []Bin

	Tasks     map[TaskKind][]Item
	DoneTasks []int64
	// Changed lists, by subdir, the names that its new index changes.
	Changed map[string][]string
	// OddFiles gives the package of each file whose name does not say; "" forgets one.
	OddFiles map[FileKey]string
	Retired  []Retired
	// Collected are the paths that leave the list of retired files.
	Collected []string
	// Journal's entries get their IDs from the commit.
	Journal []Entry
	// Undone are the edits that this commit takes back.
	Undone  []int64
	Pending Pending
	// Settled are the queued changes that this commit signs or refuses.
	Settled []Settlement
}

// Commit applies c and raises c.Channel.Revision, or changes nothing. Of the
// commits that were planned from one revision, only the first succeeds.
func (l *Ledger) Commit(ctx context.Context, c *Commit) error {
	err := l.transact(ctx, func(tx *sql.Tx) error {
		for _, save := range []func(context.Context, *sql.Tx) error{
			c.saveChannel, c.saveFormerExpiry, c.saveRepos, c.saveBins, c.saveTasks, c.saveChanged, c.saveOddFiles, c.saveRetired, c.saveJournal, c.savePending,
			c.saveSettled,
		} {
			if err := save(ctx, tx); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("committing to the ledger: %w", err)
	}
	c.Channel.Revision++
	return nil
}

func (c *Commit) saveChannel(ctx context.Context, tx *sql.Tx) error {
	state, err := json.Marshal(c.Channel, json.Deterministic(true))
	if err != nil {
		return err
	}
	q := sqlf(`UPDATE channel SET revision = revision + 1, state = $1 WHERE revision = $2 AND NOT EXISTS (SELECT 1 FROM pending)`,
		string(state), c.Channel.Revision)
	if c.Channel.Revision == 0 {
		q = sqlf(`INSERT INTO channel VALUES (1, 1, $1) ON CONFLICT DO NOTHING`, string(state))
	}
	result, err := tx.ExecContext(ctx, q.text, q.args...)
	if err != nil {
		return err
	}
	if n, err := result.RowsAffected(); err != nil || n == 1 {
		return err
	}
	return ErrStale
}

func (c *Commit) saveRepos(ctx context.Context, tx *sql.Tx) error {
	return execEach(ctx, tx, `INSERT INTO repos VALUES ($1, $2, $3, $4)
		ON CONFLICT (path) DO UPDATE SET due = excluded.due, expires = excluded.expires, state = excluded.state`,
		c.Repos, func(r *Repo) ([]any, error) {
			state, err := msgpack.Marshal(r)
			expires := min(r.Root().Expires, r.Targets.Expires, r.Snapshot.Expires, r.Timestamp.Expires)
			return []any{string(r.Path), r.Due.UnixMilli(), expires, state}, err
		})
}

func (c *Commit) saveBins(ctx context.Context, tx *sql.Tx) error {
	if c.DropBins {
		if _, err := tx.ExecContext(ctx, `DELETE FROM bins`); err != nil {
			return err
		}
	}
	return execEach(ctx, tx, `INSERT INTO bins VALUES ($1, $2, $3, $4, $5) ON CONFLICT (name) DO UPDATE
		SET version = excluded.version, expires = excluded.expires, due = excluded.due, data = excluded.data`,
		c.Bins, func(b Bin) ([]any, error) { return []any{b.Name, b.Version, b.Expires, b.Due.UnixMilli(), b.Data}, nil })
}

func (c *Commit) saveTasks(ctx context.Context, tx *sql.Tx) error {
	err := execEach(ctx, tx, `DELETE FROM tasks WHERE id = $1`, c.DoneTasks, func(id int64) ([]any, error) { return []any{id}, nil })
	for _, kind := range slices.Sorted(maps.Keys(c.Tasks)) {
		if err != nil {
			break
		}
		const itemsPerTask = 4096
		err = execEach(ctx, tx, `INSERT INTO tasks (kind, items) VALUES ($1, $2)`,
			slices.Collect(slices.Chunk(c.Tasks[kind], itemsPerTask)), func(items []Item) ([]any, error) {
				data, err := msgpack.Marshal(items)
				return []any{string(kind), data}, err
			})
	}
	return err
}

func (c *Commit) saveChanged(ctx context.Context, tx *sql.Tx) error {
	for subdir, names := range c.Changed {
		state := c.Channel.Subdirs[subdir]
		_, err := tx.ExecContext(ctx, `DELETE FROM changed_names WHERE subdir = $1 AND at <= $2`, subdir, state.ChangesSince.UnixMilli())
		if err == nil {
			err = execEach(ctx, tx, `INSERT INTO changed_names VALUES ($1, $2, $3) ON CONFLICT (subdir, name) DO UPDATE SET at = excluded.at`,
				names, func(name string) ([]any, error) { return []any{subdir, name, state.CreatedAt.UnixMilli()}, nil })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Commit) saveOddFiles(ctx context.Context, tx *sql.Tx) error {
	for key, name := range c.OddFiles {
		q := sqlf(`INSERT INTO odd_files VALUES ($1, $2, $3) ON CONFLICT (subdir, file) DO UPDATE SET name = excluded.name`, key.Subdir, key.FileName, name)
		if name == "" {
			q = sqlf(`DELETE FROM odd_files WHERE subdir = $1 AND file = $2`, key.Subdir, key.FileName)
		}
		if _, err := tx.ExecContext(ctx, q.text, q.args...); err != nil {
			return err
		}
	}
	return nil
}

func (c *Commit) saveRetired(ctx context.Context, tx *sql.Tx) error {
	err := execEach(ctx, tx, `DELETE FROM retired WHERE path = $1`, c.Collected, func(path string) ([]any, error) { return []any{path}, nil })
	if err != nil {
		return err
	}
	return execEach(ctx, tx, `INSERT INTO retired VALUES ($1, $2, $3) ON CONFLICT (path) DO UPDATE SET repo = excluded.repo, at = excluded.at`,
		c.Retired, func(r Retired) ([]any, error) { return []any{r.Path, string(r.Repo), r.At.UnixMilli()}, nil })
}

func fromMilli(ms int64) time.Time { return time.UnixMilli(ms).UTC() }
