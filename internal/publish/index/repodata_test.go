package index_test

import (
	"bytes"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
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

func TestAStoredRepodataIsUsedOnlyIfItIsTheLedgers(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	path := layout.Repodata(treetest.Linux)
	want := c.File(path)
	rewrite := func() error {
		treetest.Succeed(t, c.Ledger.RepodataLost(t.Context(), treetest.Linux))
		return index.UpdateRepodata(t.Context(), c.Publisher, func() {})
	}
	restore := c.Put(treetest.ShardFile(t, c, treetest.Linux, "lib"), []byte("unread"))
	treetest.Succeed(t, rewrite())
	c.Put(layout.Compressed(path), zst.Compress(bytes.ReplaceAll(want, []byte("base"), []byte("evil"))))
	if err := rewrite(); !txn.IsDamage(err) {
		t.Errorf("with another file, it did not read the shards: %v", err)
	}
	restore()
	if treetest.Succeed(t, rewrite()); !bytes.Equal(c.File(path), want) {
		t.Errorf("it wrote %s", c.File(path))
	}
}

func TestAnOperatorsOwnRunExportsAreNotLostInSilence(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	for _, own := range []bool{false, true} {
		if own {
			c.Put(layout.RunExports(treetest.Linux), []byte(`{"packages":{}}`))
		}
		treetest.Succeed(t, c.Ledger.ForgetRepodata(t.Context(), treetest.Linux))
		treetest.Succeed(t, index.UpdateRepodata(t.Context(), c.Publisher, func() {}))
		if warnings := c.Warnings(); (len(warnings) == 1) != own {
			t.Errorf("with a file of their own %v, the warnings are %q", own, warnings)
		}
	}
}
