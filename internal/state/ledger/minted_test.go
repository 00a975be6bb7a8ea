package ledger

import (
	"sync"
	"sync/atomic"
	"testing"
)

func testMinted(t *testing.T, l *Ledger) {
	ctx := t.Context()
	workflow := Workflow{Provider: "github", Repository: "acme/app", Environment: "prüfung"}
	check(t, l.AddToken(ctx, Token{ID: "A", Name: "stored", Hash: []byte{1}}, "me"))
	check(t, l.AddToken(ctx, Token{ID: "B", Name: "rule", Workflow: workflow}, "me"))
	is(t, l.AddToken(ctx, Token{ID: "C", Name: "stored", Workflow: workflow}, "me"), ErrTokenExists)
	rules := must(l.Rules(ctx))
	equal(t, len(rules), 1)
	equal(t, rules[0].Workflow, workflow)
	check(t, l.RevokeToken(ctx, "rule", "me", at(1)))
	equal(t, len(must(l.Rules(ctx))), 0)

	m := Minted{ID: "one", Hash: []byte{0, 7}, Rules: []string{"B", "D"}, Job: "job", Expires: at(10)}
	var winners atomic.Int32
	var racers sync.WaitGroup
	for range 6 {
		racers.Go(func() {
			if err := l.AddMinted(ctx, m, at(0), at(100)); err == nil {
				winners.Add(1)
			} else {
				is(t, err, ErrExchanged)
			}
		})
	}
	racers.Wait()
	equal(t, winners.Load(), 1)

	m.Expires = at(20)
	equal(t, must(l.ExtendMinted(ctx, m)), true)
	equal(t, must(l.ExtendMinted(ctx, Minted{ID: "two", Hash: m.Hash})), false)
	equal(t, must(l.ExtendMinted(ctx, Minted{ID: m.ID, Hash: []byte{8}})), false)
	check(t, l.AddMinted(ctx, Minted{ID: "two", Hash: []byte{8}}, at(100), at(200)))
	equal(t, must(l.MintedToken(ctx, m.Hash)), m)
	check(t, l.AddMinted(ctx, Minted{ID: "three", Hash: []byte{9}}, at(101), at(200)))
	_, err := l.MintedToken(ctx, m.Hash)
	is(t, err, ErrNoToken)
}
