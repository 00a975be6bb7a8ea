package index_test

import (
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

func TestHintsDoNotReadBackWhatWasJustCommitted(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	treetest.Succeed(t, c.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
		for _, record := range treetest.Chain {
			treetest.Checked(tx.LoadRepo(t.Context(), layout.Package(record.Name)))(t).Save()
		}
		return nil
	}))
	closed := treetest.Checked(txn.Open(t.Context(), c.Dir, c.Options()))(t)
	treetest.Succeed(t, closed.Close())
	treetest.Succeed(t, c.Graph.Hints(t.Context(), closed.Ledger, 1, []string{"app"}, []string{treetest.Linux}, func(_ string, file []byte) error {
		if file == nil {
			t.Error("app has no hints")
		}
		return nil
	}))
}
