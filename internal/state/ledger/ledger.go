// Package ledger is the publisher's trusted record of what it has signed, in
// SQLite, which may be kept in a bucket, or in PostgreSQL.
//
// It is a state machine with one revision number. A publisher reads, decides,
// and hands in a [Commit], which fails with [ErrStale] if another got there
// first. A commit carries the writes that it owes the store, and no other is
// accepted until [Ledger.ClearPending] says that they are done.
package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"

	_ "modernc.org/sqlite" // registers the driver

	"github.com/tufshard/tufshard/internal/state/ledger/postgres"
)

// ErrEmpty means that the ledger holds no channel.
var ErrEmpty = errors.New("the ledger is missing or holds no channel")

// Ledger is safe for concurrent use.
type Ledger struct {
	db     *sql.DB
	shared bool
	bucket *inBucket // nil for any other
	// writing queues this process's writers of SQLite, which would otherwise poll for its lock.
	writing  sync.Mutex
	arrivals arrivals
}

// connections is how many a ledger opens at most, and keeps.
const connections = 16

// IsPostgres reports whether a location is a PostgreSQL URL rather than a file.
func IsPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Open opens a ledger and brings its schema up to date. Unless create is set,
// a missing file is ErrEmpty.
func Open(ctx context.Context, location string, create bool) (*Ledger, error) {
	l := &Ledger{shared: IsPostgres(location)}
	var err error
	if l.shared {
		l.db, err = postgres.Open(ctx, location)
	} else {
		l.db, err = openSQLite(location, create, "page_size(16384)", "journal_mode(WAL)", "synchronous(FULL)")
	}
	if err != nil {
		return nil, err
	}
	if l.db.Stats().MaxOpenConnections == 0 {
		l.db.SetMaxOpenConns(connections)
	}
	l.db.SetMaxIdleConns(connections)
	if err := l.migrate(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the ledger: %w", err), l.Close())
	}
	return l, nil
}

func openSQLite(file string, create bool, pragmas ...string) (*sql.DB, error) {
	if _, err := os.Stat(file); errors.Is(err, os.ErrNotExist) && !create {
		return nil, ErrEmpty
	}
	file, err := filepath.Abs(file)
	if err != nil {
		return nil, err
	}
	dsn := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(file), "/"), RawQuery: url.Values{
		"_txlock": {"immediate"},
		"_pragma": append([]string{"busy_timeout(60000)"}, pragmas...),
	}.Encode()}
	return sql.Open("sqlite", dsn.String())
}

// Shared reports whether the ledger is in PostgreSQL, where processes on many hosts use it at once.
func (l *Ledger) Shared() bool { return l.shared }

// Close releases the database.
func (l *Ledger) Close() error {
	return errors.Join(l.db.Close(), os.RemoveAll(l.Scratch()))
}

func (l *Ledger) lockForWriting() (unlock func()) {
	if l.shared {
		return func() {}
	}
	l.writing.Lock()
	return l.writing.Unlock
}

func (l *Ledger) transact(ctx context.Context, work func(*sql.Tx) error) error {
	return l.write(ctx, true, func() error { return l.transactHere(ctx, work) })
}

func (l *Ledger) transactHere(ctx context.Context, work func(*sql.Tx) error) error {
	defer l.lockForWriting()()
	tx, err := l.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if err := work(tx); err != nil {
		_ = tx.Rollback() // work's error is the one that matters
		return err
	}
	return tx.Commit()
}

// query is a statement with its arguments.
type query struct {
	text string
	args []any
}

func sqlf(text string, args ...any) query { return query{text, args} }

// exec runs one statement that writes, and counts the rows that it touched.
func (l *Ledger) exec(ctx context.Context, q query) (int64, error) { return l.execAs(ctx, true, q) }

// note is exec for what says that work is done. A ledger in a bucket may lose that, and the work is then done again.
func (l *Ledger) note(ctx context.Context, q query) (int64, error) { return l.execAs(ctx, false, q) }

func (l *Ledger) execAs(ctx context.Context, durable bool, q query) (n int64, err error) {
	err = l.write(ctx, durable, func() error {
		defer l.lockForWriting()()
		result, err := l.db.ExecContext(ctx, q.text, q.args...)
		if err != nil {
			return fmt.Errorf("writing to the ledger: %w", err)
		}
		n, err = result.RowsAffected()
		return err
	})
	return n, err
}

// querier is the database or a transaction.
type querier interface {
	QueryContext(ctx context.Context, text string, args ...any) (*sql.Rows, error)
}

// collect runs a query and scans each row.
func collect[T any](ctx context.Context, db querier, q query, scan func(*sql.Rows) (T, error)) ([]T, error) {
	rows, err := db.QueryContext(ctx, q.text, q.args...)
	if err != nil {
		return nil, fmt.Errorf("reading the ledger: %w", err)
	}
	defer rows.Close()
	var all []T
	for rows.Next() {
		value, err := scan(rows)
		if err != nil {
			return nil, fmt.Errorf("reading the ledger: %w", err)
		}
		all = append(all, value)
	}
	return all, rows.Err()
}

// scanOne scans a row of one column.
func scanOne[T int64 | ~string](rows *sql.Rows) (value T, err error) {
	err = rows.Scan(&value)
	return value, err
}

// execEach runs one statement for every item.
func execEach[T any](ctx context.Context, tx *sql.Tx, text string, items []T, args func(T) ([]any, error)) error {
	if len(items) == 0 {
		return nil
	}
	statement, err := tx.PrepareContext(ctx, text)
	if err != nil {
		return err
	}
	defer statement.Close()
	// The transaction still ends with ctx; watching it per row costs a goroutine each.
	ctx = context.WithoutCancel(ctx)
	for _, item := range items {
		values, err := args(item)
		if err == nil {
			_, err = statement.ExecContext(ctx, values...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
