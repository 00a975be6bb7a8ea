package audit_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

func topRoot(version int64) string { return layout.Top.Role("root", version) }

func TestRootsBelowAGapAreStillChecked(t *testing.T) {
	c := newChannel(t)
	for range 4 {
		c.rotate("root")
	}
	c.Root = c.read(topRoot(5))
	expect(t, c.audit())
	c.write(topRoot(3), nil)
	c.write(topRoot(1), c.read(topRoot(2)))
	expect(t, c.audit(), "damage missing "+topRoot(3), "damage altered "+topRoot(1))
}

func TestABrokenChainBelowTheGivenRootIsAHint(t *testing.T) {
	c := newChannel(t)
	for _, lost := range must(filepath.Glob(filepath.Join(c.Config.OfflineKeys(), "root*.key"))) {
		check(os.Remove(lost))
	}
	c.changeKeys(rekey.Request{Rotate: []string{"root"}, Revoke: true, BreakChain: true})
	c.rotate("root")
	expect(t, c.audit(func(o *audit.Options) { o.Root = c.read(topRoot(3)) }), "hint unchecked "+topRoot(1))
}

func TestABinMustVouchForARootOfTheChain(t *testing.T) {
	c := newChannel(t)
	c.rotate("content")
	expect(t, c.audit())
	check(c.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
		r := must(tx.LoadRepo(t.Context(), layout.Catalog))
		r.Roots[1].Data = []byte("another root")
		r.ListInBin()
		return nil
	}))
	check(index.UpdateTop(t.Context(), c.Publisher))
	expect(t, c.audit(), "damage inconsistent "+layout.Catalog.Dir())
}
