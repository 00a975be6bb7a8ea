package ledger

import (
	"database/sql"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

func openPostgres(location string) (*sql.DB, error) {
	config, err := PostgresConfig(location)
	if err != nil {
		return nil, err
	}
	return stdlib.OpenDB(*config.ConnConfig), nil
}

// PostgresConfig says how to connect to a shared ledger's database.
func PostgresConfig(location string) (*pgxpool.Config, error) {
	pool, err := pgxpool.ParseConfig(location)
	if err != nil {
		// The parser's message can quote the password.
		return nil, errors.New("the ledger's PostgreSQL URL is malformed")
	}
	config := pool.ConnConfig
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 10 * time.Second
	}
	// A process that is paused inside a commit must not hold up the others.
	if _, set := config.RuntimeParams["idle_in_transaction_session_timeout"]; !set {
		config.RuntimeParams["idle_in_transaction_session_timeout"] = "10s"
	}
	return pool, nil
}
