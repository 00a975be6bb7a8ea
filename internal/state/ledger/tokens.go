package ledger

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"
)

// Errors about tokens.
var (
	ErrTokenExists = errors.New("a token of that name exists")
	ErrNoToken     = errors.New("there is no such token")
)

// Token is a credential of the service, without its secret.
type Token struct {
	ID   string `json:"-"`
	Name string `json:"name"`
	Hash []byte `json:"-"`
	// Scopes are patterns, without spaces, of the names that it may change.
	Scopes  []string  `json:"scopes"`
	Created time.Time `json:"created"`
	Revoked time.Time `json:"revoked,omitzero"`
}

// AddToken stores a token, unless one that is not revoked has its name.
func (l *Ledger) AddToken(ctx context.Context, t Token, actor string) error {
	scopes := strings.Join(t.Scopes, " ")
	return l.changeToken(ctx, ErrTokenExists, Entry{Time: t.Created, Actor: actor, Action: "token create", Detail: strings.TrimSpace(t.Name + " " + scopes)},
		sqlf(`INSERT INTO tokens VALUES ($1, $2, $3, $4, $5, 0) ON CONFLICT DO NOTHING`, t.ID, t.Name, t.Hash, scopes, t.Created.UnixMilli()))
}

// RevokeToken ends a token for good.
func (l *Ledger) RevokeToken(ctx context.Context, name, actor string, now time.Time) error {
	return l.changeToken(ctx, ErrNoToken, Entry{Time: now, Actor: actor, Action: "token revoke", Detail: name},
		sqlf(`UPDATE tokens SET revoked = $1 WHERE name = $2 AND revoked = 0`, now.UnixMilli(), name))
}

func (l *Ledger) changeToken(ctx context.Context, ifNone error, entry Entry, q query) error {
	return l.transact(ctx, func(tx *sql.Tx) error {
		changed, err := collect(ctx, tx, query{q.text + ` RETURNING id`, q.args}, scanOne[string])
		if err != nil {
			return err
		}
		if len(changed) == 0 {
			return ifNone
		}
		return journal(ctx, tx, entry)
	})
}

const selectTokens = `SELECT id, name, hash, scopes, created, revoked FROM tokens `

func scanToken(rows *sql.Rows) (t Token, err error) {
	var scopes string
	var created, revoked int64
	err = rows.Scan(&t.ID, &t.Name, &t.Hash, &scopes, &created, &revoked)
	t.Scopes, t.Created, t.Revoked = strings.Fields(scopes), fromMilli(created), timeOrZero(revoked)
	return t, err
}

// Tokens lists every token, revoked ones too.
func (l *Ledger) Tokens(ctx context.Context) ([]Token, error) {
	return collect(ctx, l.db, sqlf(selectTokens+`ORDER BY created, name`), scanToken)
}

// LiveToken returns the token with an ID, unless it is revoked.
func (l *Ledger) LiveToken(ctx context.Context, id string) (Token, error) {
	if err := l.refreshEverySecond(ctx); err != nil {
		return Token{}, err
	}
	found, err := collect(ctx, l.db, sqlf(selectTokens+`WHERE id = $1 AND revoked = 0`, id), scanToken)
	return only(found, err, ErrNoToken)
}

func only[T any](found []T, err, ifNone error) (one T, _ error) {
	if err != nil {
		return one, err
	}
	if len(found) == 0 {
		return one, ifNone
	}
	return found[0], nil
}

func timeOrZero(ms int64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return fromMilli(ms)
}
