package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

var errMoved = errors.New("this ledger has been moved to PostgreSQL; set ledger in tufshard.toml to its URL")

// ErrOccupied means that a ledger cannot be moved into one that holds a channel.
var ErrOccupied = errors.New("the database already holds a channel")

// MoveTo copies an SQLite ledger into an empty PostgreSQL one, and then makes
// the file unusable, also to processes that have it open: two live ledgers
// would sign one version twice. While writers are held off, before does
// whatever else the move needs.
func (l *Ledger) MoveTo(ctx context.Context, to *Ledger, before func() error) error {
	if l.shared || !to.shared {
		return errors.New("a ledger moves only from SQLite to PostgreSQL")
	}
	return l.transact(ctx, func(from *sql.Tx) error {
		if _, err := to.Channel(ctx); !errors.Is(err, ErrEmpty) {
			return errors.Join(ErrOccupied, err)
		}
		tables, err := collect(ctx, from, sqlf(`SELECT name FROM sqlite_master
			WHERE type = 'table' AND name NOT IN ('schema_version', 'sqlite_sequence')`), scanOne[string])
		if err == nil {
			err = before()
		}
		if err == nil {
			err = to.transact(ctx, func(tx *sql.Tx) error { return copyTables(ctx, from, tx, tables) })
		}
		for _, table := range []string{"channel", "changes", "tokens"} {
			if err == nil {
				_, err = from.ExecContext(ctx, `ALTER TABLE `+table+` RENAME TO moved_`+table)
			}
		}
		return err
	})
}

func (l *Ledger) wasMoved(ctx context.Context) bool {
	var n int
	return !l.shared && l.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM moved_channel`).Scan(&n) == nil
}

func copyTables(ctx context.Context, from, to *sql.Tx, tables []string) error {
	for _, table := range tables {
		if err := copyTable(ctx, from, to, table); err != nil {
			return fmt.Errorf("copying %s: %w", table, err)
		}
	}
	// IDs go on rising, even past those of rows that were deleted.
	type counter struct {
		table string
		last  int64
	}
	counters, err := collect(ctx, from, sqlf(`SELECT name, seq FROM sqlite_sequence WHERE seq > 0`), func(rows *sql.Rows) (c counter, err error) {
		err = rows.Scan(&c.table, &c.last)
		return c, err
	})
	if err != nil {
		return err
	}
	return execEach(ctx, to, `SELECT setval(pg_get_serial_sequence($1, 'id'), $2)`, counters,
		func(c counter) ([]any, error) { return []any{c.table, c.last}, nil })
}

func copyTable(ctx context.Context, from, to *sql.Tx, table string) error {
	const rowsPerInsert = 64
	rows, err := from.QueryContext(ctx, `SELECT * FROM `+table)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	var values []any
	for err == nil && rows.Next() {
		row, pointers := make([]any, len(columns)), make([]any, len(columns))
		for i := range row {
			pointers[i] = &row[i]
		}
		err = rows.Scan(pointers...)
		if values = append(values, row...); err == nil && len(values) == rowsPerInsert*len(columns) {
			err, values = insertRows(ctx, to, table, columns, values), nil
		}
	}
	if err == nil && len(values) > 0 {
		err = insertRows(ctx, to, table, columns, values)
	}
	return errors.Join(err, rows.Err())
}

func insertRows(ctx context.Context, tx *sql.Tx, table string, columns []string, values []any) error {
	marks := make([]string, len(values))
	for i := range marks {
		marks[i] = "$" + strconv.Itoa(i+1)
	}
	var rows []string
	for row := range slices.Chunk(marks, len(columns)) {
		rows = append(rows, "("+strings.Join(row, ",")+")")
	}
	_, err := tx.ExecContext(ctx, `INSERT INTO `+table+` (`+strings.Join(columns, ",")+`) VALUES `+strings.Join(rows, ","), values...)
	return err
}
