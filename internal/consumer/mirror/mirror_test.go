package mirror

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
)

func TestTheCopyIsByteExact(t *testing.T) {
	w := newWorld(t)
	w.Release(linux, "app", "2.0", `"depends":["lib"]`)
	w.Take(release.Deprecate, "app/1.0")
	file := filepath.Join(t.TempDir(), "patch_instructions.json")
	w.check(os.WriteFile(file, []byte(`{"patch_instructions_version":1,"packages.conda":{"app-2.0-0.conda":{"license":"MIT"}}}`), 0o644))
	instructions, err := patch.Read(file, linux)
	w.check(err)
	_, err = release.Patch(t.Context(), w.Publisher, instructions, false)
	w.check(err)
	if report := w.update(); report.Packages != 3 || report.Fetched != 3 || report.Written != len(tree(t, w.dir)) {
		t.Errorf("the report is %+v", report)
	}
	w.identical()
	cache := t.TempDir()
	cached := func(o *Options) { o.Channel.CacheDir = cache }
	w.update(cached)
	w.Requests()
	if report := w.update(cached); report.Fetched+report.Written+report.Deleted > 0 {
		t.Errorf("an update with no change gave %+v", report)
	}
	if asked := w.asked(); !slices.Equal(asked, []string{layout.Catalog.Bundle(), layout.Top.Bundle()}) {
		t.Errorf("it asked for %q", asked)
	}
}

func TestUpstreamWithoutBundlesAndAReformattedRoot(t *testing.T) {
	w := newWorld(t)
	bare := w.Snapshot()
	for path := range tree(t, bare) {
		if strings.HasSuffix(path, "bundle.msgpack.zst") || strings.HasSuffix(path, ".json.zst") {
			w.check(os.Remove(filepath.Join(bare, path)))
		}
	}
	w.update(from(bare), func(o *Options) {
		o.Channel.Root = append(bytes.Replace(w.Root, []byte("{"), []byte("{\r\n"), 1), '\n')
	})
	w.exact()
}

func TestAnUpdateDownloadsOnlyWhatChanged(t *testing.T) {
	w := newWorld(t)
	var many []publishtest.Record
	for i := range 20 {
		many = append(many, publishtest.NewRecord(linux, fmt.Sprint("p", i), "1"))
	}
	w.Add(many...)
	cache := t.TempDir()
	metadata := func(o *Options) { o.Archives, o.Channel.CacheDir = false, cache }
	releaseOf := func(after time.Duration, name string) {
		w.Advance(after)
		w.RenewDue()
		w.Add(publishtest.NewRecord(linux, name, "2"))
	}
	takes := func(name, indexFile string) {
		t.Helper()
		w.Requests()
		w.update(metadata)
		want := []string{"linux-64/HASH." + indexFile, "linux-64/shards/HASH.msgpack.zst", layout.Catalog.Bundle(), layout.Package(name).Bundle(), layout.Top.Bundle()}
		if asked := w.asked(); !slices.Equal(asked, want) {
			t.Errorf("it asked for %q, want %q", asked, want)
		}
		for _, path := range []string{layout.Index(linux), layout.DailyIndex(linux), layout.WeeklyIndex(linux), layout.Repodata(linux)} {
			if !bytes.Equal(w.copied(path), w.File(path)) {
				t.Errorf("%s is not upstream's", path)
			}
		}
	}
	releaseOf(8*day, "p0")
	w.update(metadata)
	releaseOf(time.Hour, "p1")
	takes("p1", "repodata_shards_daily.msgpack.zst")
	// The daily file has dropped p0 and p1 by then, so it cannot be made from the copy's.
	releaseOf(time.Hour, "p2")
	releaseOf(2*day, "p3")
	w.Requests()
	w.update(metadata)
	if asked := w.asked(); !slices.Contains(asked, "linux-64/HASH.repodata_shards_weekly.msgpack.zst") || slices.Contains(asked, "linux-64/HASH.repodata_shards.msgpack.zst") {
		t.Errorf("after two days it asked for %q", asked)
	}
}

func TestItOutlivesManyLifetimesAndEveryRotation(t *testing.T) {
	w := newWorld(t)
	events := map[int]func(){
		3:  func() { w.Release(linux, "late", "1.0") },
		6:  func() { w.Change(rekey.Request{Rotate: []string{"freshness"}}) },
		9:  func() { w.Change(rekey.Request{Rotate: []string{"content"}}) },
		12: func() { w.Change(rekey.Request{Rotate: []string{"registrar"}, Revoke: true}) },
		15: func() { w.Change(rekey.Request{Rotate: []string{"root", "targets"}, Bins: 8}) },
		18: func() { w.Own("lib")(linux, "3.0") },
		21: func() { w.Change(rekey.Request{Release: []string{"lib"}}) },
	}
	w.update()
	fetched := 0
	for step := range 50 {
		w.Advance(2 * day)
		w.RenewDue()
		if event := events[step]; event != nil {
			w.audit()
			event()
			w.update()
			w.exact()
			continue
		}
		report := w.update()
		if fetched += report.Fetched; report.Expires.Before(w.Now().Add(2 * day)) {
			t.Fatalf("on day %d the copy has only until %s", 2*step, report.Expires)
		}
	}
	if w.exact(); fetched > 50*4*2/3 {
		t.Errorf("it fetched %d packages, though each is due at every other run", fetched)
	}
	// A new copy needs the older roots too, even if it starts from the newest.
	w.dir = t.TempDir()
	newest := w.File(layout.Top.Role("root", 3))
	w.update(func(o *Options) { o.Channel.Root = newest })
	w.exact()
}

func TestChangesThatNoIndexShows(t *testing.T) {
	w := newWorld(t)
	releaseOf := w.Own("lib")
	w.Release(linux, "app", "2.0")
	w.Take(release.Deprecate, "app/1.0")
	w.update()

	// An owner's release, which a frozen catalog leaves out.
	catalog := w.File(layout.Catalog.Bundle())
	path := releaseOf(linux, "3.0")
	restore := w.Put(layout.Catalog.Bundle(), catalog)
	if w.update(); w.copied(path) == nil {
		t.Errorf("the copy lacks %s", path)
	}
	restore()
	w.update()

	// Other contents for a deprecated file change its source and not its shard.
	w.Release(linux, "app", "1.0", `"license":"other"`)
	w.update()
	w.audit()
	w.Advance(4 * day)
	w.RenewDue()
	w.identical()
}

func TestSupersededFilesLeave(t *testing.T) {
	w := newWorld(t)
	strangers := []string{"index.html", "linux-64/index.html", "docs/x.conda"}
	w.update()
	for _, path := range strangers {
		w.put(path, []byte("mine"))
	}
	old := w.Index(linux).Shards[0]
	superseded := []string{w.app, layout.Shard(linux, old.SHA256), layout.Package("app").Role("targets", 1)}
	w.Release(linux, "app", "2.0")
	w.Take(release.Remove, "app/1.0")
	has := func(want bool, paths ...string) {
		t.Helper()
		for _, path := range paths {
			if found := w.copied(path) != nil; found != want {
				t.Errorf("the copy has %s: %v", path, found)
			}
		}
	}
	pass := func(days time.Duration, configure ...func(*Options)) Report {
		w.Advance(days * day)
		w.RenewDue()
		return w.update(configure...)
	}
	pass(1)
	if report := pass(1); report.Deleted != 3 {
		t.Errorf("it deleted %d files, want the three copies of the old indexes", report.Deleted)
	}
	pass(5)
	has(true, superseded...)
	pass(1, func(o *Options) { o.Archives = false })
	has(false, superseded[1:]...)
	has(true, w.app)
	w.update(keepNothing)
	has(false, w.app)
	has(true, strangers...)
	w.audit()
}

func TestAReleaseDuringTheRun(t *testing.T) {
	w := newWorld(t)
	for i, c := range []struct{ at, name string }{{layout.Package("app").Bundle(), "app"}, {layout.Catalog.Bundle(), "new"}} {
		w.Before(func(path string) {
			if path == c.at {
				w.Before(nil)
				w.Release(linux, c.name, fmt.Sprint(2+i))
			}
		})
		w.update()
		w.resolves()
		w.update()
		w.exact()
	}
}

func TestRealChannel(t *testing.T) {
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	w := newWorld(t)
	_, err := release.Publish(t.Context(), w.Publisher, publishtest.Read(t, filepath.Join(data, "conda-forge")), release.AddOptions{})
	w.check(err)
	w.Advance(2 * day)
	cache := t.TempDir()
	metadata := func(o *Options) { o.Archives, o.Channel.CacheDir = false, cache }
	w.Add(publishtest.NewRecord(linux, "zlib", "99"))
	w.update(metadata)
	w.Add(publishtest.NewRecord(linux, "numpy", "99"))
	w.Requests()
	w.update(metadata)
	want := []string{"linux-64/HASH.repodata_shards_daily.msgpack.zst", "linux-64/shards/HASH.msgpack.zst",
		layout.Catalog.Bundle(), layout.Package("numpy").Bundle(), layout.Package("numpy").Hints(), layout.Top.Bundle()}
	if asked := w.asked(); !slices.Equal(asked, want) {
		t.Errorf("it asked for %q, want %q", asked, want)
	}
	w.check(audit.Check(t.Context(), audit.Options{Channel: w.dir, Root: w.Root, At: w.Now()}))
	for path, data := range tree(t, w.dir) {
		if !bytes.Equal(data, w.File(path)) {
			t.Fatalf("%s is not upstream's", path)
		}
	}
}
