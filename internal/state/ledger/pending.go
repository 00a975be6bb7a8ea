package ledger

import (
	"bufio"
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"io"

	"github.com/vmihailenco/msgpack/v5"
)

// partSize keeps rows far below either database's limit.
const partSize = 1 << 20

// partWriter stores each write as one numbered row.
type partWriter struct {
	insert func(part int, data []byte) error
	parts  int
}

func (w *partWriter) Write(data []byte) (int, error) {
	w.parts++
	return len(data), w.insert(w.parts, data)
}

func (c *Commit) savePending(ctx context.Context, tx *sql.Tx) error {
	if c.Pending.Empty() {
		return nil
	}
	parts := bufio.NewWriterSize(&partWriter{insert: func(part int, data []byte) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO pending VALUES ($1, $2, $3)`, c.Channel.Revision+1, part, data)
		return err
	}}, partSize)
	if err := msgpack.NewEncoder(parts).Encode(&c.Pending); err != nil {
		return err
	}
	return parts.Flush()
}

// Pending returns what the commit of this revision still owes the store.
func (l *Ledger) Pending(ctx context.Context, revision int64) (*Pending, error) {
	parts, err := collect(ctx, l.db, sqlf(`SELECT data FROM pending WHERE revision = $1 ORDER BY part`, revision),
		func(rows *sql.Rows) (io.Reader, error) {
			var data []byte
			err := rows.Scan(&data)
			return bytes.NewReader(data), err
		})
	pending := new(Pending)
	if err != nil || len(parts) == 0 {
		return pending, err
	}
	if err := msgpack.NewDecoder(io.MultiReader(parts...)).Decode(pending); err != nil {
		return nil, fmt.Errorf("reading the ledger's pending writes: %w", err)
	}
	return pending, nil
}

// StillPending returns ErrStale once anyone has finished this revision's writes.
// From then on newer writes may follow, and these must not be made again.
func (l *Ledger) StillPending(ctx context.Context, revision int64) error {
	if err := l.Refresh(ctx); err != nil {
		return err
	}
	var pending bool
	err := l.db.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM pending WHERE revision = $1)`, revision).Scan(&pending)
	if err == nil && !pending {
		return ErrStale
	}
	return err
}

// ClearPending records that this revision's writes are durable in the store.
func (l *Ledger) ClearPending(ctx context.Context, revision int64) error {
	_, err := l.note(ctx, sqlf(`DELETE FROM pending WHERE revision = $1`, revision))
	return err
}
