package audit_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
)

func TestExitCodes(t *testing.T) {
	c := newChannel(t)
	answer := func(part string, status int) func(*audit.Options) {
		return c.serve(func(w http.ResponseWriter, file string) bool {
			if strings.Contains(file, part) {
				w.WriteHeader(status)
			}
			return strings.Contains(file, part)
		})
	}
	page := func(part string) func(*audit.Options) {
		return c.serve(func(w http.ResponseWriter, file string) bool {
			_, absent := os.Stat(c.path(file))
			return (absent != nil || strings.Contains(file, part)) && must(w.Write([]byte("<html>"))) > 0
		})
	}
	other := publishtest.New(t)
	for name, test := range map[string]struct {
		option func(*audit.Options)
		code   int
	}{
		"no credentials":       {answer("", http.StatusUnauthorized), 6},
		"all forbidden":        {answer("", http.StatusForbidden), 6},
		"no such folder":       {func(o *audit.Options) { o.Channel = filepath.Join(t.TempDir(), "none") }, 6},
		"one package fails":    {answer("packages/app/", http.StatusNotImplemented), 6},
		"repodata fails":       {answer("linux-64/repodata.json", http.StatusNotImplemented), 6},
		"one package withheld": {answer("packages/app/", http.StatusNotFound), 3},
		"shards forbidden":     {answer("/shards/", http.StatusForbidden), 3},
		"403 for a next root":  {answer("/2.root.json", http.StatusForbidden), 0},
		"another channel":      {func(o *audit.Options) { o.Root = other.Root }, 3},
		"a stray in a coding": {c.serve(func(w http.ResponseWriter, file string) bool {
			if file == "noarch/current_repodata.json" {
				w.Header().Set("Content-Encoding", "deflate")
			}
			return file == "noarch/current_repodata.json"
		}), 6},
		"a sign-in page":       {page(""), 6},
		"pages for the absent": {page("nothing"), 0},
		"pages for shards":     {page("/shards/"), 6},
		"pages for repodata":   {page("linux-64/repodata.json"), 6},
		"not a root":           {func(o *audit.Options) { o.Root = []byte("{}") }, 2},
		"a package's root":     {func(o *audit.Options) { o.Root = c.read("tuf/packages/app/1.root.json") }, 2},
		"no such package":      {func(o *audit.Options) { o.Packages = []string{"app", "nope"} }, 5},
		"illegal package":      {func(o *audit.Options) { o.Packages = []string{"../top"} }, 2},
	} {
		if err := audit.Check(t.Context(), c.options(test.option)); fault.ExitCode(err) != test.code {
			t.Errorf("%s: want exit %d, got %v", name, test.code, err)
		}
	}
}

func TestItStopsAskingAChannelThatIsDown(t *testing.T) {
	// Each bin has two files, so to ask for them all would take over 500 requests.
	c := newChannel(t, func(o *publish.InitOptions) { o.Bins = 256 })
	var refused atomic.Int64
	report := c.audit(c.serve(func(w http.ResponseWriter, file string) bool {
		if !strings.Contains(file, ".bin-") && refused.Load() == 0 {
			return false
		}
		refused.Add(1)
		w.WriteHeader(http.StatusNotImplemented)
		return true
	}))
	if fault.ExitCode(report.Err()) != 6 || refused.Load() > 400 || report.Findings[0].File != "." {
		t.Errorf("%d requests: %v", refused.Load(), report.Err())
	}
}

func TestABrokenTransferIsNoDamage(t *testing.T) {
	c := newChannel(t)
	var broken atomic.Bool
	expect(t, c.audit(c.serve(func(w http.ResponseWriter, file string) bool {
		if file != "linux-64/repodata.json" || broken.Swap(true) {
			return false
		}
		w.Header().Set("Content-Length", "1000")
		must(w.Write(c.read(file)[:100]))
		return true
	})))
}

func TestArchivesAtBaseURL(t *testing.T) {
	dir := t.TempDir()
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	t.Cleanup(server.Close)
	c := newChannel(t, func(o *publish.InitOptions) { o.Config.BaseURL = server.URL })
	c.retract(release.Deprecate, "lib/1")
	check(os.Mkdir(filepath.Join(dir, linux), 0o755))
	check(os.WriteFile(filepath.Join(dir, linux, "app-1-0.conda"), []byte("app-1-0.conda"), 0o644))
	check(os.WriteFile(filepath.Join(dir, linux, "lib-2-0.conda"), []byte("app-1-0.conda"), 0o644))
	expect(t, c.audit())
	report := c.audit(func(o *audit.Options) { o.Archives = true })
	expect(t, report, "damage altered lib linux-64/lib-2-0.conda", "damage missing base noarch/base-1-0.conda", "hint missing lib linux-64/lib-1-0.conda")
	if report.Checked.Archives != 1 {
		t.Errorf("%+v", report.Checked)
	}
}

func TestAWrongRootIsNoDamage(t *testing.T) {
	c := newChannel(t)
	_, err := audit.Run(t.Context(), c.options(func(o *audit.Options) { o.Root = publishtest.New(t).Root }))
	if err == nil || !strings.Contains(err.Error(), "belongs to another channel") {
		t.Error(err)
	}
}

func TestARecordWithoutAHashIsAHint(t *testing.T) {
	c, input := newChannel(t), filepath.Join(t.TempDir(), "repodata.json")
	check(os.WriteFile(input, []byte(`{"info":{"subdir":"noarch"},"packages.conda":{"bare-1-0.conda":{"name":"bare","version":"1","build":"0","build_number":0}}}`), 0o644))
	must(release.Publish(t.Context(), c.Publisher, publishtest.Read(t, input), release.AddOptions{}))
	expect(t, c.audit(), "hint unchecked bare noarch/shards/*")
}

func (c *channel) withMaxAge(seconds int) func(*audit.Options) {
	return c.serve(func(w http.ResponseWriter, file string) bool {
		data, err := os.ReadFile(c.path(file))
		w.Header().Set("Cache-Control", fmt.Sprint("max-age=", seconds))
		return err == nil && must(w.Write(data)) > 0
	})
}

func TestAnEdgeThatIsBehindTheSavedAudit(t *testing.T) {
	c, saved := newChannel(t), filepath.Join(t.TempDir(), "audit")
	old := c.files()
	c.Add(record(linux, "app", "2"), record(linux, "new", "1"))
	current := c.files()
	expect(t, c.audit(func(o *audit.Options) { o.Save = saved }))
	since := func(tree map[string][]byte, maxAge int, want fault.Kind) {
		t.Helper()
		c.restore(tree)
		if err := c.audit(func(o *audit.Options) { o.Since, o.Save = saved, saved }, c.withMaxAge(maxAge)).Err(); fault.KindOf(err) != want {
			t.Errorf("got %v, want kind %d", err, want)
		}
	}
	since(old, 300, 0)
	since(old, 0, fault.Verification)

	// To see a version again is not to learn of it.
	longAgo := regexp.MustCompile(`"learnt":"\d+`).ReplaceAll(must(os.ReadFile(saved)), []byte(`"learnt":"2001`))
	check(os.WriteFile(saved, longAgo, 0o644))
	since(current, 300, 0)
	since(old, 300, fault.Verification)
}

func TestATopLevelThatIsBehindANewName(t *testing.T) {
	c := newChannel(t)
	old := c.files()
	c.Add(record(linux, "new", "1"))
	for _, file := range []string{"tuf/top/bundle.msgpack.zst", "tuf/top/timestamp.json"} {
		c.write(file, old[file])
	}
	if err := c.audit(c.withMaxAge(300)).Err(); err != nil {
		t.Error(err)
	}
	if err := c.audit(c.withMaxAge(0)).Err(); !errors.Is(err, fault.Verification) {
		t.Errorf("without max-age: %v", err)
	}
}
