package ledger

import (
	"context"
	"database/sql"
	"encoding/json/v2"
	"errors"
	"fmt"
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
	// Workflow makes it a rule, which has no secret and lends its scopes to [Minted] tokens.
	Workflow Workflow `json:"workflow,omitzero"`
}

// Workflow says which CI jobs a rule trusts. The tags are the stored format.
type Workflow struct {
	Provider   string `json:"provider"`
	Issuer     string `json:"issuer"`
	Audience   string `json:"audience"`
	OwnerID    string `json:"owner_id"`
	Repository string `json:"repository"`
	File       string `json:"file"`
	// Without an Environment or a pattern for the Ref, any will do.
	Environment string `json:"environment,omitzero"`
	Ref         string `json:"ref,omitzero"`
}

func (w Workflow) String() string {
	text := fmt.Sprintf("%s of %s (owner %s at %s) for %s", w.File, w.Repository, w.OwnerID, w.Issuer, w.Audience)
	if w.Environment != "" {
		text += ", environment " + w.Environment
	}
	if w.Ref != "" {
		text += ", ref " + w.Ref
	}
	return text
}

// IsRule reports whether the token stands for a workflow.
func (t Token) IsRule() bool { return t.Workflow != Workflow{} }

// AddToken stores a token, unless one that is not revoked has its name.
func (l *Ledger) AddToken(ctx context.Context, t Token, actor string) error {
	scopes := strings.Join(t.Scopes, " ")
	entry := Entry{Time: t.Created, Actor: actor, Action: "token create", Detail: strings.TrimSpace(t.Name + " " + scopes)}
	queries := []query{sqlf(`INSERT INTO tokens VALUES ($1, $2, $3, $4, $5, 0) ON CONFLICT DO NOTHING`,
		t.ID, t.Name, append([]byte{}, t.Hash...), scopes, t.Created.UnixMilli())}
	if t.IsRule() {
		workflow, err := json.Marshal(t.Workflow)
		if err != nil {
			return err
		}
		entry.Action, entry.Detail = "token trust", entry.Detail+": "+t.Workflow.String()
		queries = append(queries, sqlf(`INSERT INTO token_workflows VALUES ($1, $2)`, t.ID, string(workflow)))
	}
	return l.changeToken(ctx, ErrTokenExists, entry, queries...)
}

// RevokeToken ends a token for good.
func (l *Ledger) RevokeToken(ctx context.Context, name, actor string, now time.Time) error {
	return l.changeToken(ctx, ErrNoToken, Entry{Time: now, Actor: actor, Action: "token revoke", Detail: name},
		sqlf(`UPDATE tokens SET revoked = $1 WHERE name = $2 AND revoked = 0`, now.UnixMilli(), name))
}

func (l *Ledger) changeToken(ctx context.Context, ifNone error, entry Entry, queries ...query) error {
	return l.transact(ctx, func(tx *sql.Tx) error {
		for _, q := range queries {
			if err := changeRow(ctx, tx, ifNone, q); err != nil {
				return err
			}
		}
		return journal(ctx, tx, entry)
	})
}

func changeRow(ctx context.Context, tx *sql.Tx, ifNone error, q query) error {
	changed, err := collect(ctx, tx, query{q.text + ` RETURNING 1`, q.args}, scanOne[int64])
	_, err = only(changed, err, ifNone)
	return err
}

const selectTokens = `SELECT id, name, hash, scopes, created, revoked, COALESCE(workflow, '{}') FROM tokens LEFT JOIN token_workflows ON token = id `

func scanToken(rows *sql.Rows) (t Token, err error) {
	var scopes, workflow string
	var created, revoked int64
	if err := rows.Scan(&t.ID, &t.Name, &t.Hash, &scopes, &created, &revoked, &workflow); err != nil {
		return t, err
	}
	t.Scopes, t.Created, t.Revoked = strings.Fields(scopes), fromMilli(created), timeOrZero(revoked)
	err = json.Unmarshal([]byte(workflow), &t.Workflow)
	return t, err
}

// Rules lists the rules that are not revoked, oldest first.
func (l *Ledger) Rules(ctx context.Context) ([]Token, error) {
	return collect(ctx, l.db, sqlf(selectTokens+`WHERE workflow IS NOT NULL AND revoked = 0 ORDER BY created, name`), scanToken)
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
