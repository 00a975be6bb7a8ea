package ledger

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"io"
	"io/fs"
	"time"
)

// Spool keeps a file in the database, where every host can reach it.
// The name must be new, and nothing may use it until Spool has returned.
func (l *Ledger) Spool(ctx context.Context, name string, content io.Reader, now time.Time) error {
	return l.InTurn(ctx, func() error { return l.spoolParts(ctx, name, content, now) })
}

func (l *Ledger) spoolParts(ctx context.Context, name string, content io.Reader, now time.Time) error {
	var buffer bytes.Buffer
	for part := 1; ; part++ {
		buffer.Reset()
		// Unlike io.ReadFull, this tells a short file from an upload that was cut off.
		if _, err := buffer.ReadFrom(io.LimitReader(content, partSize)); err != nil {
			return err
		}
		_, err := l.note(ctx, sqlf(`INSERT INTO spool VALUES ($1, $2, $3, $4)`, name, part, now.UnixMilli(), buffer.Bytes()))
		if err != nil || buffer.Len() < partSize {
			return err
		}
	}
}

// Unspool copies a spooled file to w.
func (l *Ledger) Unspool(ctx context.Context, name string, w io.Writer) error {
	parts, err := collect(ctx, l.db, sqlf(`SELECT data FROM spool WHERE name = $1 ORDER BY part`, name), func(rows *sql.Rows) (int, error) {
		var data sql.RawBytes
		if err := rows.Scan(&data); err != nil {
			return 0, err
		}
		return w.Write(data)
	})
	if err == nil && len(parts) == 0 {
		return fmt.Errorf("the ledger's spool has no entry %s: %w", name, fs.ErrNotExist)
	}
	return err
}

// HasSpooled reports whether a file is spooled.
func (l *Ledger) HasSpooled(ctx context.Context, name string) (found bool, err error) {
	err = l.db.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM spool WHERE name = $1)`, name).Scan(&found)
	return found, err
}

// DropSpooled forgets spooled files.
func (l *Ledger) DropSpooled(ctx context.Context, names []string) error {
	return l.transact(ctx, func(tx *sql.Tx) error {
		return execEach(ctx, tx, `DELETE FROM spool WHERE name = $1`, names, func(name string) ([]any, error) { return []any{name}, nil })
	})
}

// SpooledBefore lists the files that were spooled before a time.
func (l *Ledger) SpooledBefore(ctx context.Context, t time.Time) ([]string, error) {
	return collect(ctx, l.db, sqlf(`SELECT name FROM spool WHERE part = 1 AND at < $1`, t.UnixMilli()), scanOne[string])
}
