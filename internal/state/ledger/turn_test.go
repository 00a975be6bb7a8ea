//go:build interop

package ledger

import (
	"context"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
)

func TestInteropTurns(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	location := ledgertest.Postgres(t)
	a, b, otherChannel := open(t, location), open(t, location), open(t, ledgertest.Postgres(t))
	isRefused := func(turn Turn) bool {
		ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		end, err := b.TakeTurn(ctx, turn)
		if err == nil {
			end()
		}
		return err != nil
	}

	end := must(a.TakeTurn(ctx, ServiceTurn))
	must(b.TakeTurn(ctx, ServiceTurn))()
	equal(t, isRefused(CommandTurn), true)
	end()

	end = must(a.TakeTurn(ctx, CommandTurn))
	must(b.TakeTurn(ctx, RepodataTurn))()
	must(otherChannel.TakeTurn(ctx, CommandTurn))()
	equal(t, isRefused(ServiceTurn), true)

	// A turn that has ended with its connection is taken again.
	const holders = ` FROM pg_locks WHERE locktype = 'advisory' AND granted AND objid = hashtext(current_schema())::oid`
	must(b.db.ExecContext(ctx, `SELECT pg_terminate_backend(pid, 60000)`+holders))
	for len(must(collect(ctx, b.db, sqlf(`SELECT pid`+holders), scanOne[int64]))) == 0 {
		time.Sleep(20 * time.Millisecond)
	}
	end()
	must(b.TakeTurn(ctx, CommandTurn))()
}
