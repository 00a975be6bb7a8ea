package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tufshard/tufshard/internal/state/ledger/sealed"
)

var errMoved = sealed.ErrMoved

// ErrOccupied means that a ledger cannot be moved into one that holds a channel.
var ErrOccupied = errors.New("that place already holds a channel's ledger")

// renamed are the tables without which a ledger that has moved is of no use.
var renamed = []string{"channel", "changes", "tokens"}

// tablesIn lists what the migrations make, and which of those tables count their rows.
func tablesIn(migrations []string) (counts map[string]bool) {
	counts = map[string]bool{}
	for _, match := range regexp.MustCompile(`CREATE TABLE (\w+) \(\s*(id \{serial\})?`).FindAllStringSubmatch(strings.Join(migrations, ""), -1) {
		counts[match[1]] = match[2] != ""
	}
	return counts
}

// MoveTo copies the ledger into an empty one, and then makes it unusable, also to
// processes that have it open: two live ledgers would sign one version twice.
// While writers are held off, before does whatever else the move needs.
func (l *Ledger) MoveTo(ctx context.Context, to *Ledger, before func() error) error {
	// A move out of a bucket that was interrupted has left a copy.
	ours, _ := l.Channel(ctx)
	theirs, _ := to.Channel(ctx)
	isCopy := l.bucket != nil && ours != nil && theirs != nil && ours.ID == theirs.ID && ours.Revision >= theirs.Revision
	if wasMoved := to.wasMoved(ctx); wasMoved || isCopy {
		if err := to.transact(ctx, func(tx *sql.Tx) error { return empty(ctx, tx, wasMoved) }); err != nil {
			return err
		}
	}
	return l.transact(ctx, func(from *sql.Tx) (err error) {
		if _, err := to.Channel(ctx); !errors.Is(err, ErrEmpty) {
			return errors.Join(ErrOccupied, err)
		}
		for _, table := range renamed { // first, since in PostgreSQL that is what holds writers off
			if _, err := from.ExecContext(ctx, `ALTER TABLE `+table+` RENAME TO moved_`+table); err != nil {
				return err
			}
		}
		if l.shared {
			_, err = from.ExecContext(ctx, `SET LOCAL idle_in_transaction_session_timeout = 0`)
		}
		if err == nil {
			err = before()
		}
		if err != nil {
			return err
		}
		return to.transact(ctx, func(tx *sql.Tx) error { return copyTables(ctx, from, tx, l.shared, to.shared) })
	})
}

func (l *Ledger) wasMoved(ctx context.Context) bool {
	var n int
	return l.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM moved_channel`).Scan(&n) == nil
}

// empty makes a ledger fit to take another.
func empty(ctx context.Context, tx *sql.Tx, wasMoved bool) error {
	var script string
	for _, table := range renamed {
		if wasMoved {
			script += `ALTER TABLE moved_` + table + ` RENAME TO ` + table + `;`
		}
	}
	for table := range tablesIn(migrations) {
		script += `DELETE FROM ` + table + `;`
	}
	_, err := tx.ExecContext(ctx, script)
	return err
}

func copyTables(ctx context.Context, from, to *sql.Tx, fromPostgres, toPostgres bool) error {
	// IDs go on rising, even past those of rows that were deleted.
	read, write := `SELECT COALESCE(MAX(seq), 0) FROM sqlite_sequence WHERE name = $1`, []string{`DELETE FROM sqlite_sequence WHERE name = $1 AND $2 > 0`, `INSERT INTO sqlite_sequence VALUES ($1, $2)`}
	if fromPostgres {
		read = `SELECT COALESCE(pg_sequence_last_value(pg_get_serial_sequence($1, 'id')), 0)`
	}
	if toPostgres {
		write = []string{`SELECT setval(pg_get_serial_sequence($1, 'id'), $2)`}
	}
	for table, counts := range tablesIn(migrations) {
		source, last := table, int64(0)
		if slices.Contains(renamed, table) {
			source = "moved_" + table
		}
		err := copyTable(ctx, from, to, source, table)
		if err == nil && counts {
			err = from.QueryRowContext(ctx, read, source).Scan(&last)
		}
		for _, statement := range write {
			if err == nil && last > 0 {
				_, err = to.ExecContext(ctx, statement, table, last)
			}
		}
		if err != nil {
			return fmt.Errorf("copying %s: %w", table, err)
		}
	}
	return nil
}

func copyTable(ctx context.Context, from, to *sql.Tx, source, table string) error {
	const rowsPerInsert = 64
	rows, err := from.QueryContext(ctx, `SELECT * FROM `+source)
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
