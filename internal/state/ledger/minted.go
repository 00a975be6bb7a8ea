package ledger

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"
)

// ErrExchanged means that an ID token has been used.
var ErrExchanged = errors.New("this ID token has been exchanged already")

// Minted is the token that a CI job got for an ID token, without its secret.
type Minted struct {
	// ID stands for the ID token.
	ID   string
	Hash []byte
	// Rules are the IDs of those that the job fits. With none, the row only marks the ID token as used.
	Rules []string
	// Job names the workflow and the commit.
	Job     string
	Expires time.Time
}

// AddMinted stores a token until keep, unless its ID token has been exchanged. It forgets those whose time is up.
func (l *Ledger) AddMinted(ctx context.Context, m Minted, now, keep time.Time) error {
	return l.transact(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `DELETE FROM minted WHERE keep < $1`, now.UnixMilli()); err != nil {
			return err
		}
		return changeRow(ctx, tx, ErrExchanged, sqlf(`INSERT INTO minted VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING`,
			m.ID, m.Hash, strings.Join(m.Rules, " "), m.Job, m.Expires.UnixMilli(), keep.UnixMilli()))
	})
}

// ExtendMinted sets the expiry of the token that has both m's ID and its hash, if there is one.
func (l *Ledger) ExtendMinted(ctx context.Context, m Minted) (found bool, err error) {
	n, err := l.exec(ctx, sqlf(`UPDATE minted SET expires = $1 WHERE id = $2 AND hash = $3`, m.Expires.UnixMilli(), m.ID, m.Hash))
	return n > 0, err
}

// MintedToken returns the token with a hash, even if it has expired.
func (l *Ledger) MintedToken(ctx context.Context, hash []byte) (Minted, error) {
	found, err := collect(ctx, l.db, sqlf(`SELECT id, hash, rules, job, expires FROM minted WHERE hash = $1`, hash), func(rows *sql.Rows) (m Minted, err error) {
		var rules string
		var expires int64
		err = rows.Scan(&m.ID, &m.Hash, &rules, &m.Job, &expires)
		m.Rules, m.Expires = strings.Fields(rules), fromMilli(expires)
		return m, err
	})
	return only(found, err, ErrNoToken)
}
