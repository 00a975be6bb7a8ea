package index_test

import (
	"testing"

	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
)

func TestRepodataGivesWayBetweenShards(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	treetest.Succeed(t, c.Ledger.RepodataLost(t.Context(), treetest.Linux))
	calls := 0
	treetest.Succeed(t, index.UpdateRepodata(t.Context(), c.Publisher, func() { calls++ }))
	if calls != 1 {
		t.Errorf("gave way %d times between two shards", calls)
	}
}
