package service

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
)

func TestIndexesAreRewrittenOncePerBatch(t *testing.T) {
	f := started(t, func(c *config.Config) {
		c.Service.BatchPause.Duration, c.Service.BatchDelay.Duration = time.Hour, time.Hour
	})
	f.Add(noarch("a", "0")) // a command works beside the service
	before := f.catalogVersion()
	var last api.Change
	for _, version := range []string{"1", "2", "3"} {
		last = f.send(upload("a", version), api.SendOptions{})
		f.eventually("fetch sees it before any index does", func() bool { return strings.HasSuffix(f.versions("a"), version) })
	}
	if state := must(f.admin.Change(t.Context(), last.ID)).State; state != api.Signed || f.catalogVersion() != before {
		t.Errorf("the change is %s after %d batches", state, f.catalogVersion()-before)
	}
	settings := f.Config
	settings.Service.BatchDelay.Duration = time.Millisecond
	if err := os.WriteFile(settings.Path(config.FileName), must(settings.Marshal()), 0o644); err != nil {
		t.Fatal(err)
	}
	if f.start(Options{}).expect(last, api.Published, ""); f.catalogVersion() != before+1 {
		t.Errorf("there were %d batches", f.catalogVersion()-before)
	}
}

func TestAPassingFaultOnlyDelays(t *testing.T) {
	f := started(t, func(c *config.Config) { c.Service.HeartbeatTimeout.Duration = time.Second })
	f.publish(upload("a", "1"))
	f.storeDown.Store(true)
	changes := must(f.admin.Deliver(t.Context(), api.These(f.archive("a", "2"), upload("b", "1")), api.DeliverOptions{}))
	if c := changes[0]; c.State != api.Queued || c.IndexerAlive {
		t.Errorf("the wait ended with %+v", c)
	}
	f.eventually("healthz fails", func() bool { return f.call("GET /healthz", "", nil).status == http.StatusServiceUnavailable })
	if page := f.call("GET /status", "", nil).body; !strings.Contains(page, "not working") {
		t.Error(page)
	}
	f.storeDown.Store(false)
	for _, change := range changes {
		f.expect(change, api.Published, "")
	}
	f.eventually("healthz passes", func() bool { return f.call("GET /healthz", "", nil).status == http.StatusOK })
	f.has("a", "1 2")
}

func TestADamagedPackageFailsAlone(t *testing.T) {
	f := started(t, func(c *config.Config) { c.RepodataJSON = false })
	f.publish(upload("a", "1"))
	for _, file := range must(filepath.Glob(filepath.Join(f.Public, "noarch/shards/*"))) {
		_ = os.Remove(file)
	}
	if c := f.expect(f.send(upload("a", "2"), api.SendOptions{}), api.Failed, "reindex"); !errors.Is(c.Err(), fault.Verification) {
		t.Error(c.Err())
	}
	f.publish(upload("b", "1"))
}

func TestShortTimestampsStayValid(t *testing.T) {
	const lifetime = 6 * time.Second
	f := started(t, func(c *config.Config) {
		c.Lifetimes.Timestamp.Duration, c.Lifetimes.Online.Duration = lifetime, lifetime
	})
	f.publish(upload("new", "1"))
	for start := time.Now(); time.Since(start) < 3*lifetime/2; time.Sleep(200 * time.Millisecond) {
		f.has("new", "1")
	}
	f.audit(false)
}

func TestGarbageIsCollected(t *testing.T) {
	f := started(t, func(c *config.Config) { c.Service.Keep.Duration, c.Lifetimes.Timestamp.Duration = 0, 30*time.Second })
	f.publish(f.archive("a", "1"))
	f.publish(f.archive("a", "2"))
	f.publish(retract(release.Remove, "a", "1"))
	count := func(pattern string) int { return len(must(fs.Glob(os.DirFS(f.Public), pattern))) }
	f.eventually("only the current files are left", func() bool {
		return count("noarch/*.conda")+count("noarch/shards/*")+count("noarch/*.repodata_shards.*")+count("tuf/packages/a/*.targets.json") == 4
	})
	f.audit(true)
}

func TestMissingIndexesAreBuiltAtStart(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{layout.Index("noarch"), "noarch/*repodata*", layout.Repodata("noarch")} {
		f := newFixture(t)
		f.Add(noarch("a", "1"))
		for _, file := range must(filepath.Glob(filepath.Join(f.Public, lost))) {
			_ = os.Remove(file)
		}
		f.start(Options{}).eventually(lost+" is back", func() bool {
			return f.call("GET /"+layout.Index("noarch"), "", nil).status == 200 && strings.Contains(f.call("GET /noarch/repodata.json", "", nil).body, "a-1-0")
		})
		f.audit(false)
	}
}

func TestSeveralChannels(t *testing.T) {
	t.Parallel()
	beta := newFixture(t, private)
	f := newFixture(t, func(c *config.Config) { c.Service.Channels = map[string]string{"beta": beta.Dir} }).start(Options{})
	beta.url = f.url + "/beta"
	beta.admin = beta.as(beta.secret)
	beta.publish(upload("b", "1"))
	f.publish(upload("a", "1"))
	f.expect(f.send(retract(release.Remove, "b", ""), api.SendOptions{}), api.Failed, "")
	beta.has("b", "1")
	beta.has("a", "")
	for request, want := range map[string]int{
		"GET /beta/noarch/repodata.json": 401, "GET /beta/api/v1/token": 401, "POST /beta/api/v1/packages/b/remove": 401,
		"GET /t/" + beta.secret + "/beta/noarch/repodata.json": 401, "GET /beta/healthz": 200, "GET /healthz": 200,
	} {
		if got := f.call(request, f.secret, nil); got.status != want {
			t.Errorf("%s: got %+v", request, got)
		}
	}
	metrics := f.call("GET /metrics", "", nil).body
	for _, want := range []string{
		`tufshard_queue_depth{channel="beta"} 0`, `tufshard_time_to_visible_seconds_count{channel="beta"} 1`,
		`tufshard_next_expiry_seconds{channel=""} 604`, `tufshard_changes_total{channel="",state="failed"} 1`,
	} {
		if !strings.Contains(metrics, want) {
			t.Errorf("no %s in:\n%s", want, metrics)
		}
	}
	twice := newFixture(t, func(c *config.Config) { c.Service.Channels = map[string]string{"again": "."} })
	if _, err := Open(t.Context(), twice.Dir, Options{}); !errors.Is(err, fault.Input) {
		t.Errorf("one repo under two names: %v", err)
	}
}

func TestStatusPageAndJournal(t *testing.T) {
	f := started(t)
	published := f.publish(upload("secretproject", "1"))
	f.expect(f.send(retract(release.Remove, "secretproject", "<script>"), api.SendOptions{}), api.Failed, "<script>")
	if page := f.call("GET /status", "", nil).body; strings.Contains(page, "secretproject") || strings.Contains(page, "admin") || !strings.Contains(page, "is working") {
		t.Errorf("without a token: %s", page)
	}
	if got := f.call("GET /status?login", "", nil); !strings.Contains(fmt.Sprint(got.header["Www-Authenticate"]), "Basic") {
		t.Errorf("signing in: %+v", got)
	}
	if page := f.call("GET /status", "", nil, "Authorization", basic(f.secret)).body; !strings.Contains(page, "&lt;script&gt;") || strings.Contains(page, "<script") {
		t.Errorf("with a token: %s", page)
	}
	want := fmt.Sprintf(`"actor":"token:admin","action":"records","detail":"change %d: secretproject: 1 added"`, published.ID)
	if journal := f.call("GET /api/v1/journal", f.secret, nil).body; !strings.Contains(journal, want) {
		t.Error(journal)
	}
}

func TestRestoringAnOlderLedger(t *testing.T) {
	f := started(t, func(c *config.Config) { c.Service.HeartbeatTimeout.Duration = time.Second })
	f.stage("s", f.archive("b", "1"))
	f.publish(upload("a", "1"))
	f.stop()
	backup := filepath.Join(t.TempDir(), "repo")
	if err := os.CopyFS(backup, os.DirFS(f.Dir)); err != nil {
		t.Fatal(err)
	}
	f.start(Options{}).publish(upload("a", "2"))
	f.stop()
	tree := filepath.Join(backup, "public")
	if err := errors.Join(os.RemoveAll(tree), os.CopyFS(tree, os.DirFS(f.Public))); err != nil {
		t.Fatal(err)
	}
	f.Dir = backup

	waiting := must(f.start(Options{}).admin.Deliver(t.Context(), api.These(upload("a", "3")), api.DeliverOptions{}))[0]
	if f.stop(); waiting.State != api.Queued || !strings.Contains(f.log.String(), "tufshard recover") {
		t.Errorf("with an outdated ledger, a change is %s", waiting.State)
	}
	must(repair.Recover(t.Context(), backup, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, f.Options()))
	f.start(Options{}).expect(waiting, api.Published, "")
	f.publish(api.Commit("s"))
	f.has("a", "1 2 3")
	f.has("b", "1")
	f.audit(false)
}
