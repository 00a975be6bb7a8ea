package txn_test

import (
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func TestWorkOffTakesWholeTasksAPageAtATime(t *testing.T) {
	c := publishtest.New(t)
	for _, items := range []int{ledger.RepoPage - 1, 2, ledger.RepoPage, 3, 4} {
		treetest.Succeed(t, c.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
			for range items {
				tx.Leave(ledger.WriteHints, ledger.Item{Name: "app"})
			}
			return nil
		}))
	}
	var pages []int
	treetest.Succeed(t, c.WorkOff(t.Context(), ledger.WriteHints, func(_ *txn.Tx, items []ledger.Item) error {
		pages = append(pages, len(items))
		return nil
	}))
	if want := []int{ledger.RepoPage + 1, ledger.RepoPage, 7}; !slices.Equal(pages, want) {
		t.Errorf("got pages of %v, want %v", pages, want)
	}
}
