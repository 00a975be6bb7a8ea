//go:build interop

package ledger

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
	"github.com/tufshard/tufshard/internal/state/ledger/postgres"
)

func TestInteropPostgres(t *testing.T) { runSuite(t, ledgertest.Postgres) }

func TestInteropPgBouncer(t *testing.T) {
	location := ledgertest.PgBouncer(t, "postgres")
	var idle, schema string
	check(t, open(t, location).db.QueryRow(`SELECT current_setting('idle_in_transaction_session_timeout'), current_schema()`).Scan(&idle, &schema))
	if idle != "10s" || !strings.Contains(location, "search_path="+schema) {
		t.Errorf("the session has the timeout %s and the schema %s", idle, schema)
	}

	// Three processes at their busiest fit in the default pool.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for range 3 {
		l := open(t, location)
		for range l.db.Stats().MaxOpenConnections {
			tx := must(l.db.BeginTx(ctx, nil))
			defer func() { check(t, tx.Rollback()) }()
		}
	}

	_, err := Open(ctx, ledgertest.PgBouncer(t, "transaction"), true)
	is(t, err, postgres.ErrSharedSessions)
}

func TestInteropMove(t *testing.T) {
	ctx, file := t.Context(), sqliteFile(t)
	from, bystander, to := open(t, file), open(t, file), open(t, ledgertest.Postgres(t))
	var repos []*Repo
	for i := range 130 {
		repos = append(repos, repoDue(layout.Package(fmt.Sprint("p", i)), 0))
	}
	pending := Pending{Writes: []Write{{Path: "a", Data: []byte{0, 1}}}}
	commit(t, from, Commit{Channel: &Channel{ID: "id"}, Repos: repos, Pending: pending, Journal: []Entry{{Time: at(0), Actor: "me"}}})
	check(t, from.Spool(ctx, "empty", new(bytes.Buffer), at(0)))
	waiting := enqueue(t, from, Change{Name: "a", Request: []byte("r")})
	forgotten := enqueue(t, from, Change{Name: "b", State: Failed})
	check(t, from.ForgetChanges(ctx, at(1)))
	check(t, from.AddToken(ctx, Token{ID: "R", Name: "rule", Workflow: Workflow{Provider: "github"}}, "me"))
	check(t, from.AddMinted(ctx, Minted{ID: "used", Hash: []byte{1}}, at(0), at(9)))
	channel, whole := must(from.Channel(ctx)), must(from.Whole(ctx, waiting.ID))

	broken := errors.New("broken")
	is(t, from.MoveTo(ctx, to, func() error { return broken }), broken)
	equal(t, must(from.Channel(ctx)), channel)
	check(t, from.MoveTo(ctx, to, func() error { return nil }))

	equal(t, must(to.Channel(ctx)), channel)
	equal(t, must(to.Whole(ctx, waiting.ID)), whole)
	equal(t, must(to.Repos(ctx, repos[129].Path))[repos[129].Path], repos[129])
	equal(t, must(to.Packages(ctx)), len(repos))
	equal(t, *must(to.Pending(ctx, 1)), pending)
	equal(t, enqueue(t, to, Change{Name: "c"}).ID, forgotten.ID+1)
	check(t, to.AddToken(ctx, Token{ID: "A", Hash: []byte{1}}, "me"))
	equal(t, must(to.Journal(ctx, 1))[0].ID, 3)
	equal(t, must(to.Rules(ctx))[0].Workflow.Provider, "github")
	is(t, to.AddMinted(ctx, Minted{ID: "used", Hash: []byte{2}}, at(0), at(9)), ErrExchanged)

	_, err := bystander.Channel(ctx)
	is(t, err, errMoved)
	if _, err := bystander.Enqueue(ctx, Change{State: Queued}); err == nil {
		t.Error("the old ledger still takes changes")
	}
	second := open(t, sqliteFile(t))
	commit(t, second, Commit{Channel: &Channel{ID: "second"}})
	is(t, second.MoveTo(ctx, to, func() error { return nil }), ErrOccupied)

	check(t, to.MoveTo(ctx, from, func() error { return nil }))
	equal(t, must(from.Channel(ctx)), channel)
	equal(t, enqueue(t, from, Change{Name: "d"}).ID, forgotten.ID+2)
	_, err = to.Channel(ctx)
	is(t, err, errMoved)
}
