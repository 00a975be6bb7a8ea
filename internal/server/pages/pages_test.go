package pages

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// site is a channel's pages.
type site struct {
	*upstreamtest.Upstream
	t          *testing.T
	handler    http.Handler
	reads      *noting
	complaints []error
}

// noting keeps the paths that are opened.
type noting struct {
	store.Store
	mu    sync.Mutex
	paths []string
}

func (n *noting) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	n.mu.Lock()
	n.paths = append(n.paths, path)
	n.mu.Unlock()
	return n.Store.Open(ctx, path)
}

func newSite(t *testing.T, configure ...func(*publish.InitOptions)) *site {
	t.Parallel()
	s := &site{Upstream: upstreamtest.New(t, configure...), t: t}
	s.reads = &noting{Store: s.Store}
	s.restart()
	return s
}

func (s *site) restart() {
	s.handler = Handler(Channel{Config: s.Config, Store: s.reads, Complain: func(err error) { s.complaints = append(s.complaints, err) }}, http.NotFoundHandler())
}

func (s *site) expect(target string, status int, want ...string) string {
	s.t.Helper()
	return s.expectOf(httptest.NewRequest(http.MethodGet, target, nil), status, want...)
}

// expectOf wants the page to match each pattern, or not to match one that begins with "!".
func (s *site) expectOf(r *http.Request, status int, want ...string) string {
	s.t.Helper()
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, r)
	_, body, _ := strings.Cut(w.Body.String(), "</style>")
	if w.Code != status || !strings.HasPrefix(w.Header().Get("Content-Security-Policy"), "default-src 'none'") {
		s.t.Errorf("%s: status %d, %v, %v", r.URL, w.Code, w.Header(), s.complaints)
	}
	for _, pattern := range want {
		if bare, unwanted := strings.CutPrefix(pattern, "!"); regexp.MustCompile("(?s)"+bare).MatchString(body) == unwanted {
			s.t.Errorf("%s: %q fails on:\n%.5000s", r.URL, pattern, body)
		}
	}
	return body
}

func TestHomeFollowsTheChannel(t *testing.T) {
	s := newSite(t)
	s.expect("/", 200, "<dd>0<", "add main http://example.com --fingerprint "+trust.Fingerprint(s.Root), "Confirm it by another route")
	s.expect("/?q=", 200, "Nothing has been published")
	s.Add(treetest.Chain...)
	s.Change(rekey.Request{Rotate: []string{"root"}})
	newest := trust.Fingerprint(s.File(layout.Top.Role("root", 2)))
	s.expect("/", 200, "<dd>3<", ">linux-64<", newest)

	treetest.Succeed(t, os.Remove(s.Config.RootFile()))
	s.restart()
	s.expect("/", 200, newest)
}

func TestARenewalIsASigningAndNoChange(t *testing.T) {
	s := newSite(t)
	s.Advance(-50 * time.Hour)
	earlier := config.Default(t.TempDir())
	publishtest.Must(publish.Init(t.Context(), publish.InitOptions{Config: earlier, Bins: 2}, s.Options()))
	p := publishtest.Must(txn.Open(t.Context(), earlier.Dir, txn.Options{}))
	defer p.Close()
	publishtest.Must(upkeep.Renew(t.Context(), p, true))
	s.Config, s.reads.Store = p.Config, p.Store
	s.restart()
	s.expect("/", 200, "Last change</dt><dd>2 days ago", "Last signed</dt><dd>under a minute ago")

	s.Config.Lifetimes.Timestamp.Duration = time.Hour
	s.restart()
	s.expect("/", 200, "Last signed</dt><dd>2 days ago")
}

func TestTheAddressIsNoCommand(t *testing.T) {
	s := newSite(t)
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("X-Forwarded-Proto", "https")
	for host, want := range map[string]string{"a.example:8443": "https://a.example:8443", "[::1]:80": `&#39;https://\[::1\]:80&#39;`, "a;id": "URL", "$(id)": "URL", "-x": "URL", "": "URL"} {
		r.Host = host
		s.expectOf(r, 200, "--add channels "+want+"<")
	}
	s.Config.URL, s.Config.Service.Private = "https://conda.example/a b/tools", true
	s.restart()
	s.expectOf(r, 200, `add tools https://token:&#34;\$TOKEN&#34;&#39;@conda.example/a b/tools&#39; `, "auth login conda.example ")
}

func TestSearch(t *testing.T) {
	s := newSite(t)
	var records []publishtest.Record
	for i := range namesOnPage {
		records = append(records, treetest.Record("noarch", fmt.Sprint("a-lib", i), "1"))
	}
	s.Add(append(append(records, treetest.Record("linux-64", "libz", "1")), treetest.Chain...)...)
	s.expect("/?q=LIB*", 200, `102 packages`, `"\?package=lib".*"\?package=libz".*=a-lib0"`, `rel="next" href="\?page=2&amp;q=LIB%2A#page"`, "!=a-lib99", "!=app")
	s.expect("/?q=lib&page=99999999999999999999", 200, "101 to 102 of 102", "=a-lib99", `!rel="next"`)
	s.expect("/?q=z+lib&page=-1", 200, "1 package ", "=libz")
	s.expect(`/?q="><i>`+strings.Repeat("x", 999), 200, "No packages", "!<i>", "!x{300}")
}

func TestAPackage(t *testing.T) {
	s := newSite(t)
	s.Add(append(treetest.Chain, treetest.Record("linux-64", "app", "1.10", "lib", "absent >1", "__glibc"),
		treetest.Record("noarch", "app", "1.9"), treetest.Record("noarch", "app", "2"), treetest.Record("noarch", "app", "0+a"))...)
	s.Take(release.Deprecate, "app/2")
	publishtest.Must(treetest.TryPatch(t, s.Publisher, "noarch", `{"patch_instructions_version":1,"remove":["app-1.9-0.conda"]}`))
	s.expect("/?package=app", 200, "signed by the registry", `app==1\.10<`, `href="\?package=lib"`, "absent &gt;1", "!package=absent", "!package=__",
		`href="linux-64/app-1.10-0.conda"`, `>2</a>\s*<[^>]*>deprecated<.*>1\.10<.*>1\.9</a>\s*<[^>]*>removed by a patch<.*>1<`)
	s.expect("/?package=app&version=2", 200, "This version is deprecated", "!conda install")
	s.expect("/?package=app&version=0%2Ba", 200, `href="noarch/app-0%2Ba-0.conda"`)
	s.expect("/?package=app&version=<i>", 404, "No such version", "!<i>")
	for _, name := range []string{"absent", "", "../top", "<i>"} {
		s.expect("/?package="+name, 404, "No such package", "!<i>")
	}
	s.Own("lib")
	s.expect("/?package=lib", 200, "signed by its owner")
	s.expect("/?q=lib", 200, "signed by its owner")
	s.Take(release.Remove, "base")
	s.expect("/?package=base", 200, "has no files")
}

func TestArchivesAreLinkedOnlyOnTheWeb(t *testing.T) {
	s := newSite(t)
	for base, want := range map[string]string{"https://cdn.example/x/": `href="https://cdn.example/x/noarch/base-1-0.conda"`, "file:///srv": "!Download", "javascript://x/%0aalert(1)": "!Download"} {
		s.Config.BaseURL = base
		s.Add(treetest.Chain...)
		s.expect("/?package=base", 200, want)
	}
}

func TestABigPackageComesInPages(t *testing.T) {
	s := newSite(t)
	var records []publishtest.Record
	for i := range 1000 {
		build := treetest.Record("noarch", "big", "2000")
		build.Build, build.BuildNumber, build.FileName = fmt.Sprint(i), i, fmt.Sprintf("big-2000-%d.conda", i)
		records = append(records, build, treetest.Record("noarch", "big", fmt.Sprint(i)))
		records[0].Depends = append(records[0].Depends, fmt.Sprint("dependency", i))
	}
	s.Add(records...)
	if page := s.expect("/?package=big", 200, "1 to 60 of 1,000", "1 to 25 of 1,001", "big-2000-999.conda"); len(page) > 100<<10 {
		t.Errorf("%d bytes", len(page))
	}
	s.expect("/?package=big&files=17&versions=2", 200, "big-2000-0.conda", "and 800 more", `version=975&amp;versions=2"`)
}

func TestConstraintsDoNotCrowdOutDependencies(t *testing.T) {
	s := newSite(t)
	s.Add(treetest.Record("noarch", "lib", "1"))
	for i, subdir := range []string{"noarch", "linux-64", "osx-64"} {
		var names []string
		for j := range specsOnList {
			names = append(names, fmt.Sprintf(`"a%d-%d"`, i, j))
		}
		s.Add(treetest.Record(subdir, "app", "1", "lib"))
		publishtest.Must(treetest.TryPatch(t, s.Publisher, subdir,
			`{"patch_instructions_version":1,"packages.conda":{"app-1-0.conda":{"constrains":[`+strings.Join(names, ",")+`]}}}`))
	}
	s.expect("/?package=app", 200, "a2-199", "!Not in this channel")
}

func TestAPackagesPageReadsNothingOfOtherPackages(t *testing.T) {
	s := newSite(t)
	s.Add(treetest.Chain...)
	s.expect("/?package=app", 200)
	s.Add(treetest.Record("linux-64", "app", "2", "lib"))
	s.reads.paths = nil
	s.expect("/?package=app", 200, "app==2")
	if got := strings.Join(s.reads.paths, " "); got != layout.Top.Bundle()+" "+layout.Package("app").Bundle()+" "+treetest.ShardFile(t, s.Channel, "linux-64", "app") {
		t.Error(got)
	}
}

func TestOnlyWhatVerifiesIsShown(t *testing.T) {
	s := newSite(t)
	s.Add(treetest.Chain...)
	s.Put(treetest.ShardFile(t, s.Channel, "noarch", "base"), s.File(treetest.ShardFile(t, s.Channel, "linux-64", "lib")))
	s.expect("/?package=base", 503, "cannot be shown", "!shards/")
	s.expect("/?package=lib", 200)

	other := publishtest.New(t)
	s.Put(layout.Top.Bundle(), other.File(layout.Top.Bundle()))
	s.expect("/", 503, "!sha256:")
	if len(s.complaints) != 2 {
		t.Error(s.complaints)
	}
}

func TestExpiryIsSaid(t *testing.T) {
	s := newSite(t)
	s.Advance(-8 * 24 * time.Hour)
	s.Add(treetest.Record("noarch", "base", "1"))
	s.expect("/", 503, "have expired")
}
