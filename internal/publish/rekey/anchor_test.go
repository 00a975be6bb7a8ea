package rekey_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// wantFlagged checks what status and the list of keys say of app's anchor.
func (w *world) wantFlagged(want bool, state rekey.KeyState) {
	w.t.Helper()
	status := w.status()
	if slices.Contains(status.RevokedAnchors, "app") != want || strings.Contains(strings.Join(status.Advice, ""), "owner claim") != want {
		w.t.Errorf("status has %v and %q", status.RevokedAnchors, status.Advice)
	}
	list := must(rekey.ListKeys(w.t.Context(), w.Publisher, w.ring()))
	if i := slices.IndexFunc(list, func(key rekey.KeyInfo) bool { return slices.Contains(key.RevokedAnchors, "app") }); i >= 0 != want || want && list[i].State != state {
		w.t.Errorf("keys: %+v", list)
	}
}

func TestARevokedKeyIsFlaggedUntilTheAnchorMoves(t *testing.T) {
	w := newWorld(t)
	alice := w.owned("app")
	if outcome := w.change(rotation(true, "freshness")); !slices.Equal(outcome.RevokedAnchors, []string{"app"}) {
		t.Errorf("got %+v", outcome)
	}
	w.wantFlagged(true, rekey.KeyFormer)
	w.change(claim(alice.read(alice.folder().Rotate(t.Context(), true, true, owner.NewKeys{}))))
	w.wantFlagged(true, rekey.KeyFormer) // the new anchor lists the same key

	var followed *owner.Submission
	for range 2 {
		w.change(rotation(false, "freshness"))
		followed = alice.edit(owner.Edit{Handover: w.handover("app")})
		check(w.submit(followed))
		must(upkeep.Renew(t.Context(), w.Publisher, true))
		w.wantFlagged(true, rekey.KeyTrusted)
	}
	w.change(claim(followed))
	w.wantFlagged(false, "")
}

func TestARevocationCoversTheEarlierKeyInAnAnchor(t *testing.T) {
	w := newWorld(t)
	alice := w.owned("app")
	w.change(rotation(false, "freshness"))
	check(w.submit(alice.edit(owner.Edit{Handover: w.handover("app")})))
	w.change(rotation(true, "content"))
	w.wantFlagged(false, "")
	w.change(rotation(true, "freshness"))
	check(w.submit(alice.edit(owner.Edit{Handover: w.handover("app")})))
	w.wantFlagged(true, rekey.KeyTrusted)
	w.change(rekey.Request{Release: []string{"app"}})
	w.wantFlagged(false, "")
}

func TestTheBinVouchesForTheNewestRoot(t *testing.T) {
	w := newWorld(t)
	app := layout.Package("app")
	want := func(when string, vouches bool) {
		t.Helper()
		bins := must(w.Ledger.Bins(t.Context(), []string{must(w.Ledger.Channel(t.Context())).Bins().For(app.AnchorTarget())}))
		got := role.NewestRootOf(must(role.Decode[role.Targets](bins[0].Data)).Signed.Targets[app.AnchorTarget()])
		if newest := digest.Hex(new(w.read(app)).Root().Data); vouches && got != newest || !vouches && got != "" {
			t.Errorf("%s, the bin vouches for %q, and the newest root is %s", when, got, newest)
		}
	}
	want("at first", false)
	w.change(rotation(false, "content"))
	want("after a rotation", true)
	w.Advance(w.Config.Lifetimes.Root.Duration * 2 / 3)
	must(upkeep.Renew(t.Context(), w.Publisher, false))
	want("after a renewal", true)
	w.change(rekey.Request{Bins: 64})
	want("in other bins", true)
	w.change(rotation(true, "content"))
	want("after a revocation", false)

	check(w.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
		crowd := index.BinChanges{tx.Channel.Bins().For(app.AnchorTarget()): {"crowd": {Custom: fmt.Appendf(nil, `{"a":"%0*d"}`, 1<<19, 0)}, "more": {Custom: fmt.Appendf(nil, `{"a":"%0*d"}`, 1<<19, 0)}}}
		return index.SignTop(t.Context(), tx, must(tx.LoadRepo(t.Context(), layout.Top)), crowd, txn.Roles{})
	}))
	w.change(rotation(false, "content"))
	want("in a crowded bin", false)
}

func TestVouchingHoldsUpNoHostWithoutTheRegistrarSecret(t *testing.T) {
	w := newWorld(t)
	check(w.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
		r := must(tx.LoadRepo(t.Context(), layout.Package("lib")))
		defer r.Save()
		return r.Sign(t.Context(), txn.Roles{Root: true}, nil)
	}))
	w.lose("registrar")
	check(w.publish(record("app", "2")))
	must(index.Cover(t.Context(), w.Publisher, func() {}))
	w.newReader().want("app", "1 2")
}
