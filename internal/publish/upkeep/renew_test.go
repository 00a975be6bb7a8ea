package upkeep_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestOnePackageAheadOfTheLedgerDoesNotStopRenewal(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	thief := filepath.Join(t.TempDir(), "thief")
	treetest.Succeed(t, os.CopyFS(thief, os.DirFS(c.Dir)))
	p := treetest.Checked(txn.Open(t.Context(), thief, c.Options()))(t)
	treetest.Checked(treetest.TryPublish(t, p, release.AddOptions{}, treetest.Record(treetest.Linux, "app", "666"), treetest.Record(treetest.Linux, "planted", "1")))(t)
	treetest.Succeed(t, p.Close())
	for _, path := range []layout.Repo{layout.Package("app"), layout.Package("planted")} {
		treetest.Succeed(t, os.RemoveAll(treetest.File(c, path.Dir())))
		treetest.Succeed(t, os.CopyFS(treetest.File(c, path.Dir()), os.DirFS(filepath.Join(thief, "public", path.Dir()))))
	}

	c.Advance(8 * 24 * time.Hour)
	if _, err := upkeep.Renew(t.Context(), c.Publisher, false); !errors.Is(err, fault.Verification) || len(treetest.Watch(t, c).Verified(t, "lib", "base")) != 2 {
		t.Errorf("renewing: %v", err)
	}
	if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, treetest.Record(treetest.Linux, "planted", "2")); err == nil || !strings.Contains(err.Error(), "the ledger has no such repo") {
		t.Errorf("publishing a name that a thief has signed: %v", err)
	}
}
