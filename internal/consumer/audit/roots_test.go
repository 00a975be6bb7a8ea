package audit_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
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
	expect(t, c.audit(), "hint behind "+layout.Catalog.Dir())
}

// An earlier release's mirror asks for a package only when its shards change or it is due.
func TestACopyMayLackTheVouchedRoot(t *testing.T) {
	c := newChannel(t)
	app := layout.Package("app")
	bundle := c.read(app.Bundle())
	check(c.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
		r := must(tx.LoadRepo(t.Context(), app))
		defer r.Save()
		return r.Sign(t.Context(), txn.Roles{Root: true}, nil)
	}))
	check(index.UpdateTop(t.Context(), c.Publisher))
	c.write(app.Bundle(), bundle)
	expect(t, c.audit(), "hint behind app "+app.Bundle())
	c.write(app.Role("root", 2), nil)
	expect(t, c.audit(), "hint behind app "+app.Dir())
}

func TestNoOtherHintHidesAVouchedRootOutsideTheChain(t *testing.T) {
	c := newChannel(t)
	app := layout.Package("app")
	c.rotate("content")
	timestamp := c.read(app.Timestamp())
	must(upkeep.Renew(t.Context(), c.Publisher, true))
	check(c.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error {
		r := must(tx.LoadRepo(t.Context(), app))
		r.Roots[1].Data = []byte("another root")
		r.ListInBin()
		return nil
	}))
	check(index.UpdateTop(t.Context(), c.Publisher))
	c.write(app.Timestamp(), timestamp)
	if found := c.audit().Findings; !slices.ContainsFunc(found, func(f finding.Finding) bool { return f.File == app.Dir() }) {
		t.Errorf("found only %v", found)
	}
}
