package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"
)

func enqueue(t testing.TB, l *Ledger, c Change) Change {
	t.Helper()
	c.State, c.Accepted = cmp.Or(c.State, Queued), at(0)
	stored, err := l.Enqueue(t.Context(), c)
	check(t, err)
	return stored
}

func testTokens(t *testing.T, l *Ledger) {
	ctx := t.Context()
	token := Token{ID: "A", Name: "ci", Hash: []byte{0, 1}, Scopes: []string{"a*", "b"}, Created: at(0)}
	again := Token{ID: "B", Name: "ci", Hash: []byte{2}, Created: at(2)}
	check(t, l.AddToken(ctx, token, "me"))
	equal(t, must(l.LiveToken(ctx, "A")), token)
	is(t, l.AddToken(ctx, again, "me"), ErrTokenExists)
	check(t, l.RevokeToken(ctx, "ci", "me", at(1)))
	is(t, l.RevokeToken(ctx, "ci", "me", at(1)), ErrNoToken)
	check(t, l.AddToken(ctx, again, "me"))
	_, err := l.LiveToken(ctx, "A")
	is(t, err, ErrNoToken)
	tokens := must(l.Tokens(ctx))
	equal(t, []time.Time{tokens[0].Revoked, tokens[1].Revoked}, []time.Time{at(1), {}})
	equal(t, len(must(l.Journal(ctx, 9))), 3)
}

func testEnqueue(t *testing.T, l *Ledger) {
	const keys, tries = 20, 3
	ids := make([][tries]int64, keys)
	var senders sync.WaitGroup
	for i := range keys * tries {
		senders.Go(func() {
			ids[i/tries][i%tries] = must(l.Enqueue(t.Context(), Change{State: Queued, Name: "a", RetryKey: fmt.Sprint(i / tries)})).ID
		})
	}
	// A reader never sees a change before one with a lower ID.
	var seen []int64
	for len(seen) < keys {
		now := IDs(must(l.Queue(t.Context())))
		if !slices.Equal(now[:len(seen)], seen) {
			t.Fatalf("the queue went from %v to %v", seen, now)
		}
		seen = now
	}
	senders.Wait()
	var want []int64
	for _, same := range ids {
		equal(t, same, [tries]int64{same[0], same[0], same[0]})
		want = append(want, same[0])
	}
	equal(t, IDs(must(l.Queue(t.Context()))), sorted(want))
	if first := enqueue(t, l, Change{Name: "a"}); first.ID == enqueue(t, l, Change{Name: "a"}).ID {
		t.Error("changes without a key are one")
	}
}

func testSettle(t *testing.T, l *Ledger) {
	ctx := t.Context()
	good, bad := enqueue(t, l, Change{Name: "a", Request: []byte("r"), Spooled: []string{"s1"}}).ID, enqueue(t, l, Change{Name: "b"}).ID
	equal(t, must(l.Unparsed(ctx, 9)), []int64{good, bad})
	equal(t, []bool{
		must(l.Parsed(ctx, good, []byte("first"), []string{"s2", "s3"})), must(l.Parsed(ctx, good, []byte("late"), nil)), must(l.Unparsable(ctx, good, "late", at(1))),
		must(l.Unparsable(ctx, bad, "why", at(1))), must(l.Parsed(ctx, bad, []byte("late"), nil)),
	}, []bool{true, false, false, true, false})
	equal(t, string(must(l.Whole(ctx, good))[0].Edit), "first")
	equal(t, must(l.SpooledForChanges(ctx)), []string{"s2", "s3"})

	settled := []Settlement{{ID: good, State: Signed, Outcome: "done", At: at(2)}}
	is(t, l.Commit(ctx, &Commit{Channel: &Channel{Revision: 9}, Settled: settled}), ErrStale)
	equal(t, must(l.Backlog(ctx)), Backlog{Queued: true})
	commit(t, l, Commit{Settled: settled})
	equal(t, must(l.Backlog(ctx)), Backlog{FirstAccepted: at(0), LastSigned: at(2)})
	equal(t, len(must(l.SpooledForChanges(ctx))), 0)
	equal(t, len(must(l.Publish(ctx, 1, true, at(3), at(4)))), 0)
	equal(t, must(l.Publish(ctx, 2, true, at(3), at(4))), []time.Time{at(0)})
	published := must(l.Change(ctx, good))
	equal(t, []any{published.State, published.Outcome, published.Indexed, published.Finished}, []any{Published, "done", at(3), at(4)})

	check(t, l.ForgetChanges(ctx, at(9)))
	equal(t, IDs(must(l.RecentChanges(ctx, 9))), []int64{good})
	check(t, l.Announced(ctx, IDs(must(l.Unannounced(ctx, 9)))))
	check(t, l.ForgetChanges(ctx, at(9)))
	_, err := l.Change(ctx, good)
	is(t, err, ErrNoChange)

	equal(t, must(l.Heartbeat(ctx)), time.Time{})
	check(t, errors.Join(l.Beat(ctx, at(1)), l.Beat(ctx, at(2))))
	equal(t, must(l.Heartbeat(ctx)), at(2))
}

func testStages(t *testing.T, l *Ledger) {
	ctx := t.Context()
	allow, denied := func([]Change) error { return nil }, errors.New("denied")
	member := enqueue(t, l, Change{State: Staged, Stage: "s", Name: "a"}).ID
	single := enqueue(t, l, Change{Name: "a"}).ID
	other := enqueue(t, l, Change{State: Staged, Stage: "t", Name: "b"}).ID
	check(t, l.ForgetChanges(ctx, at(9)))
	equal(t, must(l.StagedNames(ctx, "s")), []string{"a"})

	wanted := Change{Stage: "s", RetryKey: "key", Accepted: at(1)}
	_, err := l.CommitStage(ctx, wanted, func([]Change) error { return denied })
	is(t, err, denied)
	_, err = l.DropStage(ctx, "t", Entry{}, func([]Change) error { return denied })
	is(t, err, denied)
	equal(t, IDs(must(l.StagedChanges(ctx))), []int64{member, other})

	committed := must(l.CommitStage(ctx, wanted, allow))
	equal(t, must(l.CommitStage(ctx, wanted, allow)).ID, committed.ID)
	equal(t, must(l.CommitStage(ctx, Change{Stage: "s"}, allow)).ID, committed.ID)
	equal(t, must(l.CommitStage(ctx, Change{Stage: "s", Actor: "an operator"}, allow)).ID, committed.ID)
	_, err = l.CommitStage(ctx, Change{Stage: "s", Actor: "token:another"}, allow)
	is(t, err, ErrNoStage)
	equal(t, IDs(must(l.Queue(ctx))), []int64{single, member, committed.ID})
	equal(t, IDs(must(l.Members(ctx, committed))), []int64{member})

	commit(t, l, Commit{Settled: []Settlement{{ID: member, State: Staged}}})
	equal(t, IDs(must(l.DropStage(ctx, "t", Entry{Time: at(2)}, allow))), []int64{other})
	equal(t, IDs(must(l.StagedChanges(ctx))), []int64{member})
	equal(t, len(must(l.Members(ctx, committed))), 0)
}

func testDeletions(t *testing.T, l *Ledger) {
	ctx := t.Context()
	first := must(l.BeginDeletion(ctx, []string{"a", "b c"}, at(5)))
	must(l.BeginDeletion(ctx, []string{"a"}, at(2)))
	equal(t, must(l.BeingDeleted(ctx, at(1))), map[string]bool{"a": true, "b c": true})
	check(t, l.EndDeletion(ctx, first, at(1)))
	equal(t, must(l.BeingDeleted(ctx, at(1))), map[string]bool{"a": true})
	equal(t, len(must(l.BeingDeleted(ctx, at(3)))), 0)
}
