package mirror

import (
	"context"
	"testing"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func (w *world) sign(path layout.Repo, do func(context.Context, *txn.Tx, *txn.Repo) error) {
	ctx := w.t.Context()
	w.check(w.Run(ctx, txn.Normal, func(tx *txn.Tx) error {
		r, err := tx.LoadRepo(ctx, path)
		w.check(err)
		return do(ctx, tx, r)
	}))
	w.check(index.UpdateTop(ctx, w.Publisher))
}

func TestARootThatOnlyItsBinShowsIsCopied(t *testing.T) {
	w := newWorld(t)
	w.update()
	w.sign(layout.Package("app"), func(ctx context.Context, _ *txn.Tx, r *txn.Repo) error {
		defer r.Save()
		return r.Sign(ctx, txn.Roles{Root: true}, nil)
	})
	for _, want := range []int{1, 0} {
		if report := w.update(); report.Fetched != want {
			t.Errorf("asked about %d packages, want %d", report.Fetched, want)
		}
	}
	w.identical()
}

func TestAVouchedRootMustFollowFromTheAnchor(t *testing.T) {
	w := newWorld(t)
	app := layout.Package("app")
	revoked, bundle := w.File(app.Role("root", 1)), w.File(app.Bundle())
	w.Change(rekey.Request{Rotate: []string{"content"}, Revoke: true})
	w.sign(app, func(_ context.Context, tx *txn.Tx, r *txn.Repo) error {
		tx.Leave(ledger.SignAnchors, ledger.Item{Name: string(app), File: ledger.BlobOf(r.Root().Data), Newest: digest.Hex(revoked)})
		return nil
	})
	w.Put(app.Bundle(), bundle)
	w.fails(fault.Verification, "targets refused")
}

func TestAnotherRootOfTheTrustedVersionIsNotCopied(t *testing.T) {
	w := newWorld(t)
	app := layout.Package("app")
	var forked []byte
	w.sign(app, func(ctx context.Context, _ *txn.Tx, r *txn.Repo) error {
		fork := r.Repo
		listed, signers, err := r.RootKeys(ctx)
		w.check(err)
		w.check(fork.SignRoot(listed, w.Now().AddDate(0, 1, 0), signers...))
		forked = fork.Bundle()
		defer r.Save()
		return r.Sign(ctx, txn.Roles{Root: true}, nil)
	})
	cache := t.TempDir()
	remembering := func(o *Options) { o.Channel.CacheDir = cache }
	w.update(remembering)
	w.Put(app.Bundle(), forked)
	w.dir = t.TempDir()
	w.fails(fault.Verification, "do not lead to the trusted one", remembering)
}
