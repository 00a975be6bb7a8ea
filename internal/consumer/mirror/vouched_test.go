package mirror

import (
	"context"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/txn"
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
