package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func listening(notes *[]string) func(*run) {
	var mu sync.Mutex
	return func(r *run) {
		r.Notify = func(message string) {
			mu.Lock()
			defer mu.Unlock()
			*notes = append(*notes, message)
		}
	}
}

func webPage(w http.ResponseWriter, _ *http.Request) {
	_, _ = w.Write([]byte("<!doctype html>" + strings.Repeat("<p>", 30_000)))
}

func TestAHostThatAnswersWithPages(t *testing.T) {
	w := newWorld(t, true)
	host := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if w.get(r.URL.Path[1:]) == nil {
			webPage(out, r)
		} else {
			w.serveFile(out, r)
		}
	}))
	defer host.Close()
	there := func(r *run) { r.channels[0].URL, r.CacheDir = host.URL, "" }
	w.succeeds(there) // with pages for the bundles, the compressed bins and the next roots
	for _, needed := range []string{layout.Top.Timestamp(), w.binFile("lib"), layout.Package("lib").Timestamp(), w.shardFile("lib", linux)} {
		files := w.save()
		w.remove(needed)
		_ = w.fails(fault.Unavailable, "web page", there)
		w.restore(files)
	}
}

func TestAnEdgeThatIsBehind(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		var notes []string
		// behind shows the client a release, and then after a while the state before it.
		behind := func(maxAge int, wait time.Duration, change func()) {
			w.maxAge, notes = maxAge, nil
			old := w.save()
			change()
			w.succeeds(refresh)
			w.now = w.now.Add(wait / 2)
			w.succeeds(refresh) // to see it again is not to learn of it
			w.now = w.now.Add(wait / 2)
			w.putAll(old)
		}
		release := func() { w.release("lib", linux) }

		behind(60, 50*time.Second, release)
		w.succeeds(refresh, listening(&notes)) // which insists on the newer records
		if len(notes) != 1 || !strings.Contains(notes[0], "packages/lib/ is behind") {
			t.Errorf("it said %q", notes)
		}
		w.now = w.now.Add(11 * time.Second)
		_ = w.fails(fault.Verification, "rollback", refresh)

		behind(0, 0, release)
		_ = w.fails(fault.Verification, "rollback", refresh)
		behind(3600, 4*time.Minute, release)
		w.succeeds(refresh)
		w.now = w.now.Add(61 * time.Second)
		_ = w.fails(fault.Verification, "rollback", refresh)

		// A response that has outlived its own max-age explains nothing, and neither does a forgery.
		behind(60, 0, release)
		lib := w.packages["lib"]
		w.handle(w.entry(lib), func(out http.ResponseWriter, r *http.Request) {
			out.Header().Set("Age", "61")
			w.serveFile(out, r)
		})
		_ = w.fails(fault.Verification, "rollback", refresh)
		w.restore(w.save())
		forged := lib.Repo
		forged.Timestamp = resign(lib.Timestamp, func(s *role.Timestamp) { s.Version-- }, newKey())
		w.write(lib.path, forged, 0)
		_ = w.fails(fault.Verification, "package lib", refresh)

		// A newer timestamp over an older snapshot is no edge's doing.
		w.release("lib", linux)
		w.succeeds(refresh)
		mixed := w.packages["lib"].Repo
		mixed.Timestamp = resign(mixed.Timestamp, func(s *role.Timestamp) { s.Version++; s.Meta["snapshot.json"].Version-- }, w.packages["lib"].freshKey)
		w.write(layout.Package("lib"), mixed, 0)
		_ = w.fails(fault.Verification, "rollback", refresh)
	})
}

func TestAnEdgeFromBeforeARotation(t *testing.T) {
	w := newWorld(t, false)
	w.maxAge = 60
	old := w.save()
	w.top.freshKey = newKey()
	w.rotate(w.top)
	w.succeeds()
	w.putAll(old)
	w.succeeds(refresh)
	w.now = w.now.Add(time.Minute)
	_ = w.fails(fault.Verification, "timestamp refused", refresh)
}

func TestAWrongRootIsNamed(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		other := func(r *run) { r.channels[0].Root = emptyWorld(t, false).root() }
		_ = w.fails(fault.Verification, "belongs to another channel", other)
		w.rotate(w.top)
		_ = w.fails(fault.Verification, "belongs to another channel", other)
	})
}

func TestABinIsExplainedBeforeItIsNamed(t *testing.T) {
	w := newWorld(t, true)
	w.put(w.binFile("other"), []byte("{}"))
	_ = w.fails(fault.Verification, "the channel's list of names: ", specs("other"))
}

func TestOutputSaysWhatItLosesAndLeadsNowhereElse(t *testing.T) {
	w, dir := newWorld(t, false), t.TempDir()
	w.add("far", linux, must(shard.ParseRecord("far-1-0.conda",
		[]byte(`{"name":"far","version":"1","build":"0","build_number":0,"url":"https://elsewhere.test/x","fn":"//elsewhere.test/x"}`))))
	var notes []string
	for range 2 {
		must(w.succeeds(listening(&notes)).WriteChannels(dir))
	}
	if len(notes) > 0 {
		t.Errorf("the same fetch again said %q", notes)
	}
	must(w.succeeds(specs("far", "base"), listening(&notes)).WriteChannels(dir))
	for i, want := range []string{"no sha256: far-1-0.conda", "put there: app, lib;", "put there: data;"} {
		if len(notes) != 3 || !strings.Contains(notes[i], want) {
			t.Fatalf("it said %q, want %q", notes, want)
		}
	}
	if written := string(must(os.ReadFile(filepath.Join(dir, layout.Repodata(linux))))); strings.Contains(written, "elsewhere") || !strings.Contains(written, "far-1-0.conda") {
		t.Errorf("it wrote %s", written)
	}
}

func TestManyArgumentsReadTheirPackageOnce(t *testing.T) {
	w := newWorld(t, false)
	var records []shard.Record
	var wanted []string
	for i := range 50 {
		records = append(records, newRecord("big", fmt.Sprint(i+1), 0))
		wanted = append(wanted, records[i].FileName(), fmt.Sprintf("big <=%d", i+1))
	}
	w.add("big", linux, records...)
	c, request := w.open(specs(wanted...), func(r *run) { r.CacheDir = "" })
	defer c.Close()
	for i, archive := range must(c.Resolve(t.Context(), request)) {
		if got := archive.Record.FileName(); got != records[i/2].FileName() {
			t.Errorf("%s gave %s", wanted[i], got)
		}
	}
	if asked := w.requests(); len(matching(asked, "/shards/")) != 1 || len(matching(asked, "packages/big/")) != 1 {
		t.Errorf("it asked for %q", asked)
	}
}

func TestAChannelsOwnRequireOwned(t *testing.T) {
	w, second := newWorld(t, false), newWorld(t, false)
	both := func(r *run) {
		r.channels = append(r.channels, second.channel())
		r.channels[0].RequireOwned = []string{"other"}
	}
	second.claim("other")
	_ = w.fails(fault.Verification, "must be owned", both)
	w.claim("other")
	second = newWorld(t, false) // where the name is registry-held
	w.succeeds(both, specs("other"))
}
