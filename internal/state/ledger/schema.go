package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
)

// migrations[n] takes the schema from version n to n+1. Released ones never change.
var migrations = []string{`
CREATE TABLE channel (id INTEGER PRIMARY KEY CHECK (id = 1), revision BIGINT NOT NULL, state TEXT NOT NULL);
CREATE TABLE repos (path TEXT PRIMARY KEY, due BIGINT NOT NULL, expires BIGINT NOT NULL, state {blob} NOT NULL);
CREATE INDEX repos_due ON repos (due);
CREATE INDEX repos_expires ON repos (expires);
CREATE TABLE bins (name TEXT PRIMARY KEY, version BIGINT NOT NULL, expires BIGINT NOT NULL, due BIGINT NOT NULL, data {blob} NOT NULL);
CREATE INDEX bins_due ON bins (due);
CREATE TABLE pending (revision BIGINT NOT NULL, part INTEGER NOT NULL, data {blob} NOT NULL, PRIMARY KEY (revision, part));
CREATE TABLE spool (name TEXT NOT NULL, part INTEGER NOT NULL, at BIGINT NOT NULL, data {blob} NOT NULL, PRIMARY KEY (name, part));
CREATE TABLE tasks (id {serial}, kind TEXT NOT NULL, items {blob} NOT NULL);
CREATE TABLE changed_names (subdir TEXT NOT NULL, name TEXT NOT NULL, at BIGINT NOT NULL, PRIMARY KEY (subdir, name));
CREATE TABLE odd_files (subdir TEXT NOT NULL, file TEXT NOT NULL, name TEXT NOT NULL, PRIMARY KEY (subdir, file));
CREATE TABLE retired (path TEXT PRIMARY KEY, repo TEXT NOT NULL, at BIGINT NOT NULL);
CREATE TABLE repodata (subdir TEXT PRIMARY KEY, claimed BIGINT NOT NULL, written BIGINT NOT NULL);
CREATE TABLE journal (id {serial}, at BIGINT NOT NULL, actor TEXT NOT NULL, action TEXT NOT NULL, detail TEXT NOT NULL);
`, `
CREATE TABLE tokens (
	id TEXT PRIMARY KEY, name TEXT NOT NULL, hash {blob} NOT NULL, scopes TEXT NOT NULL, created BIGINT NOT NULL, revoked BIGINT NOT NULL);
CREATE UNIQUE INDEX tokens_name ON tokens (name) WHERE revoked = 0;
CREATE TABLE changes (
	id {serial}, state TEXT NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, actor TEXT NOT NULL, stage TEXT NOT NULL,
	accepted BIGINT NOT NULL, finished BIGINT NOT NULL DEFAULT 0, commit_id BIGINT NOT NULL DEFAULT 0,
	revision BIGINT NOT NULL DEFAULT 0, indexed BIGINT NOT NULL DEFAULT 0, announce INTEGER NOT NULL DEFAULT 0,
	retry_key TEXT, digest TEXT NOT NULL, spooled TEXT NOT NULL, outcome TEXT NOT NULL, request {blob}, edit {blob});
CREATE INDEX changes_state ON changes (state, finished);
CREATE UNIQUE INDEX changes_retry_key ON changes (retry_key) WHERE retry_key IS NOT NULL;
CREATE INDEX changes_stage ON changes (stage) WHERE stage <> '';
CREATE INDEX changes_announce ON changes (id) WHERE announce = 1;
CREATE TABLE heartbeat (id INTEGER PRIMARY KEY CHECK (id = 1), at BIGINT NOT NULL);
CREATE INDEX retired_at ON retired (at, repo);
CREATE INDEX retired_catalog ON retired (at) WHERE repo = 'catalog';
`, `
ALTER TABLE journal ADD COLUMN part_of BIGINT NOT NULL DEFAULT 0;
CREATE INDEX journal_part_of ON journal (part_of) WHERE part_of <> 0;
ALTER TABLE repodata ADD COLUMN contents {blob};
UPDATE repodata SET written = 0;
CREATE TABLE edits (
	id {serial}, entry BIGINT NOT NULL, at BIGINT NOT NULL, name TEXT NOT NULL, subdir TEXT NOT NULL,
	drops INTEGER NOT NULL, undone INTEGER NOT NULL DEFAULT 0, digest {blob} NOT NULL, files {blob} NOT NULL, former {blob});
CREATE INDEX edits_entry ON edits (entry);
CREATE INDEX edits_name ON edits (name, drops);
CREATE INDEX edits_former ON edits (at) WHERE former IS NOT NULL;
CREATE TABLE deletions (id TEXT PRIMARY KEY, until BIGINT NOT NULL, paths TEXT NOT NULL);
CREATE TABLE former_expiry (id INTEGER PRIMARY KEY CHECK (id = 1), at BIGINT);
CREATE TABLE token_workflows (token TEXT PRIMARY KEY, workflow TEXT NOT NULL);
CREATE TABLE minted (id TEXT PRIMARY KEY, hash {blob} NOT NULL, rules TEXT NOT NULL, job TEXT NOT NULL, expires BIGINT NOT NULL, keep BIGINT NOT NULL);
CREATE INDEX minted_hash ON minted (hash);
CREATE INDEX minted_keep ON minted (keep);
`}

var (
	sqliteTypes   = strings.NewReplacer("{blob}", "BLOB", "{serial}", "INTEGER PRIMARY KEY AUTOINCREMENT")
	postgresTypes = strings.NewReplacer("{blob}", "BYTEA", "{serial}", "BIGSERIAL PRIMARY KEY")
)

func (l *Ledger) migrate(ctx context.Context) error {
	const readVersion = `SELECT COALESCE(MAX(version), 0) FROM schema_version`
	var version int
	if l.db.QueryRowContext(ctx, readVersion).Scan(&version) == nil && version == len(migrations) {
		return nil
	}
	types, prepare := sqliteTypes, `CREATE TABLE IF NOT EXISTS schema_version (version INTEGER PRIMARY KEY)`
	if l.shared {
		types, prepare = postgresTypes, `SELECT pg_advisory_xact_lock(hashtext('tufshard schema'));`+prepare
	}
	return l.transactHere(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, prepare); err != nil {
			return err
		}
		if err := tx.QueryRowContext(ctx, readVersion).Scan(&version); err != nil {
			return err
		}
		if version > len(migrations) {
			return fmt.Errorf("its schema is version %d, and this tufshard knows only %d; upgrade tufshard", version, len(migrations))
		}
		for ; version < len(migrations); version++ {
			if _, err := tx.ExecContext(ctx, types.Replace(migrations[version])); err != nil {
				return fmt.Errorf("migrating to schema %d: %w", version+1, err)
			}
			if _, err := tx.ExecContext(ctx, `INSERT INTO schema_version VALUES ($1)`, version+1); err != nil {
				return err
			}
		}
		return nil
	})
}
