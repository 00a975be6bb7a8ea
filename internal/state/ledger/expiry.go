package ledger

import (
	"context"
	"database/sql"
	"time"
)

const firstExpiries = `SELECT MIN(expires) AS at FROM repos UNION ALL SELECT MIN(expires) FROM bins`

// saveFormerExpiry goes before a commit's repos and bins. No writes are owed then, so the store has those of the ledger.
func (c *Commit) saveFormerExpiry(ctx context.Context, tx *sql.Tx) error {
	if c.Pending.Empty() {
		return nil
	}
	_, err := tx.ExecContext(ctx, `INSERT INTO former_expiry VALUES (1, (SELECT MIN(at) FROM (`+firstExpiries+`) AS firsts))
		ON CONFLICT (id) DO UPDATE SET at = excluded.at`)
	return err
}

// NextExpiry returns when the first role of any repo, or the first bin, expires
// for clients: a renewal counts only once its writes are in the store.
func (l *Ledger) NextExpiry(ctx context.Context) (time.Time, error) {
	var first Stamp
	err := l.db.QueryRowContext(ctx, `SELECT MIN(at) FROM (`+firstExpiries+`
		UNION ALL SELECT at FROM former_expiry WHERE EXISTS (SELECT 1 FROM pending)) AS firsts`).Scan(&first.Expires)
	return first.Time(), err
}
