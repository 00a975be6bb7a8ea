package audit_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/rekey"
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
