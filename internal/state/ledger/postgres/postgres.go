// Package postgres connects the ledger and the job queue to PostgreSQL, directly or through a pooler.
package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

// fewConnections is the size of the job queue's pool, and of the ledger's behind a
// pooler. PgBouncer has 20 by default, and a client beyond those waits for one to close.
const fewConnections = 4

// ErrSharedSessions refuses a pooler in transaction mode.
var ErrSharedSessions = errors.New("the pooler in front of PostgreSQL shares sessions between clients, as PgBouncer does in " +
	"transaction mode, and tufshard needs session settings, locks and LISTEN; set pool_mode = session, or connect directly")

// Open returns the ledger's pool, which is small behind a pooler.
func Open(ctx context.Context, location string) (*sql.DB, error) {
	config, err := Config(location)
	if err != nil {
		return nil, err
	}
	pooled, err := checkPooler(ctx, config.ConnConfig.Copy())
	if err != nil {
		return nil, fmt.Errorf("opening the ledger: %w", err)
	}
	db := stdlib.OpenDB(*config.ConnConfig)
	if pooled {
		db.SetMaxOpenConns(fewConnections)
		db.SetConnMaxIdleTime(time.Second)
	}
	return db, nil
}

// Config says how to connect to a shared ledger's database.
func Config(location string) (*pgxpool.Config, error) {
	pool, err := pgxpool.ParseConfig(location)
	if err != nil {
		// The parser's message can quote the password.
		return nil, errors.New("the ledger's PostgreSQL URL is malformed")
	}
	if !strings.Contains(location, "pool_max_conns=") {
		pool.MaxConns = fewConnections
	}
	config := pool.ConnConfig
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 10 * time.Second
	}
	// A process that is paused inside a commit must not hold up the others.
	const idle, searchPath = "idle_in_transaction_session_timeout", "search_path"
	settings := map[string]string{idle: cmp.Or(config.RuntimeParams[idle], "10s")}
	if schemas, set := config.RuntimeParams[searchPath]; set {
		settings[searchPath] = schemas
	}
	// PgBouncer refuses these as start-up parameters.
	delete(config.RuntimeParams, idle)
	delete(config.RuntimeParams, searchPath)
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		for name, value := range settings {
			if _, err := conn.ExecParams(ctx, `SELECT set_config($1, $2, false)`, [][]byte{[]byte(name), []byte(value)}, nil, nil, nil).Close(); err != nil {
				return err
			}
		}
		return nil
	}
	return pool, nil
}

// checkPooler reports whether there is a pooler, and refuses one that moves clients
// between sessions: search_path would then be lost, or be another channel's.
func checkPooler(ctx context.Context, config *pgx.ConnConfig) (pooled bool, err error) {
	// This must leave nothing in a session that others may get.
	config.AfterConnect, config.DefaultQueryExecMode = nil, pgx.QueryExecModeExec
	const session = `SELECT pg_backend_pid()`
	first, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return false, err
	}
	defer first.Close(ctx)
	var own, other, again uint32
	if err := first.QueryRow(ctx, session).Scan(&own); err != nil || own == first.PgConn().PID() {
		return false, err
	}
	// A second client takes the session that has just been freed, if it has been, and keeps it.
	second, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return true, err
	}
	defer second.Close(ctx)
	tx, err := second.Begin(ctx)
	if err != nil {
		return true, err
	}
	defer func() { _ = tx.Rollback(ctx) }()
	if err = tx.QueryRow(ctx, session).Scan(&other); err == nil && other != own {
		err = first.QueryRow(ctx, session).Scan(&again)
	}
	if err == nil && again != own {
		err = ErrSharedSessions
	}
	return true, err
}
