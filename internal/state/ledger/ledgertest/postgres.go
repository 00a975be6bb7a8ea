//go:build interop

// Package ledgertest gives tests a PostgreSQL database of their own.
package ledgertest

import (
	"crypto/rand"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Postgres returns the URL of an empty schema on the test server.
func Postgres(t testing.TB) string {
	t.Helper()
	server := os.Getenv("TUFSHARD_TEST_POSTGRES")
	u, err := url.Parse(server)
	if server == "" || err != nil {
		t.Fatal("no PostgreSQL server: run this through internal/dev/scripts/with-services.sh postgres")
	}
	conn, err := pgx.Connect(t.Context(), server)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	schema := "test_" + strings.ToLower(rand.Text())
	if _, err := conn.Exec(t.Context(), "CREATE SCHEMA "+schema); err != nil {
		t.Fatal(err)
	}
	query := u.Query()
	query.Set("search_path", schema)
	u.RawQuery = query.Encode()
	return u.String()
}

// PgBouncer returns the URL of an empty schema through the pooler. The database
// "postgres" has its default settings, and "transaction" is in that mode.
func PgBouncer(t testing.TB, database string) string {
	t.Helper()
	pooler := os.Getenv("TUFSHARD_TEST_PGBOUNCER")
	u, err := url.Parse(Postgres(t))
	if pooler == "" || err != nil {
		t.Fatal("no PgBouncer: run this through internal/dev/scripts/with-services.sh postgres pgbouncer")
	}
	u.Host, u.Path = pooler, "/"+database
	return u.String()
}
