package frontpage_test

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/frontpage"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store/s3test"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

func says(t *testing.T, c *publishtest.Channel, want ...string) {
	t.Helper()
	for _, text := range want {
		if page := string(c.File(layout.FrontPage)); !strings.Contains(page, text) {
			t.Errorf("no %q in:\n%s", text, page[max(0, strings.Index(page, "<body")):])
		}
	}
}

func TestThePageFollowsRootSubdirsAndSettings(t *testing.T) {
	u := upstreamtest.New(t)
	says(t, u.Channel, "channel add main URL --fingerprint "+trust.Fingerprint(u.Root), "in place of")
	u.Add(treetest.Record("linux-64", "app", "1"))
	says(t, u.Channel, ">linux-64<")

	u.Config.URL, u.Config.Description = "https://conda.example/$(x)/Tools/", "<b>ours"
	u.RenewDue()
	says(t, u.Channel, "add tools &#39;https://conda.example/$(x)/Tools/&#39; --f", "&lt;b&gt;ours")

	u.Change(rekey.Request{Rotate: []string{"root"}})
	says(t, u.Channel, trust.Fingerprint(u.File(layout.Top.Role("root", 2))))
	if warnings := u.Warnings(); len(warnings) > 0 {
		t.Error(warnings)
	}
}

func TestAReleaseLeavesItAloneAndRepairsBringItBack(t *testing.T) {
	c := publishtest.New(t)
	for name, restore := range map[string]func() error{
		"reindex":           func() error { _, err := repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}); return err },
		"a service's start": func() error { return index.Check(t.Context(), c.Publisher, false) },
		"an upgrade": func() error {
			treetest.Succeed(t, c.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error { tx.Channel.FrontPage = ""; return nil }))
			return release.Finish(t.Context(), c.Publisher)
		},
	} {
		treetest.Succeed(t, os.Remove(treetest.File(c, layout.FrontPage)))
		c.Add(treetest.Record("noarch", "app", "1"))
		if _, err := os.Stat(treetest.File(c, layout.FrontPage)); err == nil {
			t.Errorf("before %s, a release looked at the page", name)
		}
		treetest.Succeed(t, restore())
		says(t, c, trust.Fingerprint(c.Root))
	}
}

func TestAnOperatorsPageStays(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) {
		public := o.Config.Path(o.Config.Store)
		treetest.Succeed(t, os.MkdirAll(public, 0o755))
		treetest.Succeed(t, os.WriteFile(filepath.Join(public, layout.FrontPage), []byte("from before init"), 0o644))
	})
	says(t, c, "from before init")
	edited := strings.Replace(string(publishtest.New(t).File(layout.FrontPage)), "Use it", "Our way", 1)
	c.Put(layout.FrontPage, []byte(edited))
	c.Add(treetest.Record("linux-64", "app", "1"))
	c.Add(treetest.Record("linux-64", "app", "2"))
	publishtest.Must(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))
	says(t, c, edited)
	if warnings := c.Warnings(); len(warnings) != 3 || !strings.Contains(warnings[1], "is left alone") {
		t.Errorf("want a warning each for init, the new subdir and reindex: %q", warnings)
	}
}

func TestWhatStandsInItsPlaceHoldsUpNoRelease(t *testing.T) {
	for name, place := range map[string]func(string) error{
		"a folder": func(file string) error { return os.Mkdir(file, 0o755) },
		"a link":   func(file string) error { return os.Symlink(treetest.WriteInput(t, "own.html", "own"), file) },
	} {
		c := publishtest.New(t)
		file := treetest.File(c, layout.FrontPage)
		treetest.Succeed(t, os.Remove(file))
		treetest.Succeed(t, place(file))
		c.Add(treetest.Chain...)
		if publishtest.Must(os.Lstat(file)).Mode().IsRegular() || !slices.ContainsFunc(c.Warnings(), func(w string) bool { return strings.Contains(w, layout.FrontPage) }) {
			t.Errorf("%s was replaced, or nobody was told: %q", name, c.Warnings())
		}
	}
}

func TestAnOutdatedLedgerBringsBackNoFingerprint(t *testing.T) {
	u := upstreamtest.New(t)
	backup := t.TempDir()
	treetest.Succeed(t, os.CopyFS(backup, os.DirFS(u.Dir)))
	u.Change(rekey.Request{Rotate: []string{"root"}})
	outdated := publishtest.Must(txn.Open(t.Context(), backup, txn.Options{Store: u.Store}))
	defer outdated.Close()
	if err := index.Check(t.Context(), outdated, false); err == nil {
		t.Error("no error")
	}
	says(t, u.Channel, trust.Fingerprint(u.File(layout.Top.Role("root", 2))))
}

func TestAStalledWriterDoesNotTakeItBack(t *testing.T) {
	c := publishtest.New(t)
	stalled := c.Begin(txn.Normal, publishtest.Must(c.Ledger.Channel(t.Context())))
	c.Add(treetest.Record("linux-64", "app", "1"))
	if err := frontpage.Restore(t.Context(), stalled); !errors.Is(err, ledger.ErrStale) {
		t.Error(err)
	}
	says(t, c, ">linux-64<")
}

func TestABucketThatDeniesItHoldsUpNoRelease(t *testing.T) {
	server := s3test.New()
	t.Cleanup(server.Close)
	t.Setenv("AWS_ACCESS_KEY_ID", "a")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "s")
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.Store, o.Config.S3.Endpoint = "s3://public/c", server.URL })
	server.Hook(func(w http.ResponseWriter, r *http.Request) bool {
		return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, layout.FrontPage) && s3test.Fail(w, http.StatusForbidden, "AccessDenied")
	})
	c.Add(treetest.Chain...)
	if warnings := c.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0], "is left alone") {
		t.Error(warnings)
	}
}
