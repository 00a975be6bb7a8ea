package mirror

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestAnOlderUpstreamIsRefusedWithAnEmptyCache(t *testing.T) {
	w := newWorld(t)
	for _, step := range []func(){
		func() { w.Release(linux, "app", "2.0") },
		func() { w.Release(linux, "new", "1.0") },
		func() { w.Change(rekey.Request{Rotate: []string{"root"}}) },
		func() { w.Change(rekey.Request{Rotate: []string{"freshness"}}) },
	} {
		old := w.Snapshot()
		step()
		w.update()
		w.refused(fault.Verification, "rollback", from(old))
		// Without its bundles, the copy's loose files say as much.
		loose := w.fork()
		loose.put(layout.Top.Bundle(), nil)
		loose.put(layout.Catalog.Bundle(), []byte("damaged"))
		loose.refused(fault.Verification, "rollback", from(old))
	}
}

func TestOnePackageIsNotRolledBack(t *testing.T) {
	w := newWorld(t)
	app := layout.Package("app")
	old := w.File(app.Bundle())
	w.Release(linux, "app", "2.0")
	w.update()
	restore := w.Put(app.Bundle(), old)
	w.refused(fault.Unavailable, "as its max-age allows", full)
	w.WithoutMaxAge()
	w.refused(fault.Verification, "rollback", full)
	restore()

	// Nor does a new anchor excuse it, while the other keys stand.
	w.Change(rekey.Request{Rotate: []string{"registrar"}, Revoke: true})
	stale, err := bundle.Decode(old, bundle.MaxSize)
	w.check(err)
	current, err := bundle.Decode(w.File(app.Bundle()), bundle.MaxSize)
	w.check(err)
	stale.Roots = current.Roots
	w.Put(app.Bundle(), stale.Encode())
	stored := w.copied(app.Bundle())
	if w.fails(fault.Verification, "rollback"); !bytes.Equal(stored, w.copied(app.Bundle())) {
		w.t.Error("the package has changed")
	}
}

func TestAReplacedAnchorEndsAThiefsRoots(t *testing.T) {
	w := newWorld(t)
	w.update()
	for _, repo := range []layout.Repo{layout.Package("app"), layout.Catalog} {
		for version := int64(2); version <= 4; version++ {
			w.put(repo.Role("root", version), []byte("a thief's"))
		}
	}
	w.Change(rekey.Request{Rotate: []string{"registrar"}, Revoke: true})
	w.update()
	w.exact()
}

func TestTwoFilesOfOneVersionAreRefused(t *testing.T) {
	w := newWorld(t)
	app := layout.Package("app")
	restore := w.Put(app.Bundle(), w.File(app.Bundle()))
	sign := func(removed string) {
		entry := w.PutShard(linux, "app", nil, removed)
		w.SignTarget(app, layout.SourceTarget(linux), subrepo.NewTarget(w.File(layout.Shard(linux, entry.SHA256))))
		w.Put(layout.Source(linux, entry.SHA256), w.File(layout.Shard(linux, entry.SHA256)))
	}
	sign("one.conda")
	w.update()
	restore()
	sign("two.conda")
	w.refused(fault.Verification, "differs", full)
}

func TestNothingUnverifiedIsWritten(t *testing.T) {
	w := newWorld(t)
	w.update()
	archive := w.Release(linux, "app", "2.0")
	appShard := layout.Shard(linux, w.Index(linux).Shards[0].SHA256)
	for _, path := range []string{layout.Top.Bundle(), layout.Catalog.Bundle(), layout.Package("app").Bundle(), appShard, archive} {
		flipped := bytes.Clone(w.File(path))
		flipped[len(flipped)/2] ^= 1
		restore := w.Put(path, flipped)
		w.refused(fault.Verification, "")
		restore()
	}
	for _, path := range []string{appShard, archive} {
		restore := w.Put(path, nil)
		w.refused(fault.Unavailable, filepath.Base(path))
		restore()
	}
	var restores []func()
	for _, path := range []string{layout.Index(linux), layout.DailyIndex(linux), layout.Repodata(linux), layout.Package("app").Timestamp()} {
		restores = append(restores, w.Put(path, []byte("forged")))
	}
	// A bundle with one more member still verifies.
	padded, err := zst.Decompress(w.File(layout.Package("app").Bundle()), bundle.MaxSize)
	w.check(err)
	padded[0]++
	restores = append(restores, w.Put(layout.Package("app").Bundle(), zst.Compress(append(padded, "\xa1x\xa4evil"...))))
	w.update()
	for _, restore := range restores {
		restore()
	}
	w.exact()
}

func TestHintsKeepOnlyTheChannelsNames(t *testing.T) {
	w := newWorld(t)
	hints := layout.Package("app").Hints()
	w.Put(hints, bundle.EncodeHints(map[string][]string{linux: {"lib", "stranger", "../x"}, "junk": {"lib"}}))
	w.Put(layout.Package("lib").Hints(), []byte("junk"))
	w.update()
	files := tree(t, w.dir)
	if want := bundle.EncodeHints(map[string][]string{linux: {"lib"}}); !bytes.Equal(files[hints], want) {
		t.Errorf("the hints are %q", files[hints])
	}
	if files[layout.Package("lib").Hints()] != nil {
		t.Error("junk was copied")
	}
}

func TestOnlineKeysChooseNoPathAndNoOwnedArchive(t *testing.T) {
	w := newWorld(t)
	w.Own("app")
	evil := []byte("evil")
	target := subrepo.NewTarget(evil)
	stray := layout.Hashed("www/index.html", target.SHA256)
	w.Put(stray, evil)
	w.SignTarget(layout.Package("lib"), "www/index.html", target)
	record := fmt.Sprintf(`{"name":"aaa","version":"1","build":"0","build_number":0,"sha256":"%x"}`, sha256.Sum256(evil))
	w.Put("linux-64/app-9-0.conda", evil)
	index := w.Index(linux)
	entry := w.PutShard(linux, "aaa", map[string]string{"app-1.0-0.conda": record, "app-9-0.conda": record})
	w.SignIndex(index.Info.Subdir, index.Apply(shard.Index{Info: index.Info, Shards: []shard.Entry{entry}}))
	for range 2 {
		w.fails(fault.Verification, "package aaa: it lists linux-64/app-9-0.conda")
	}
	if listing := tree(t, w.dir)["linux-64/repodata.json"]; bytes.Contains(listing, []byte("aaa")) || !bytes.Contains(listing, []byte("app-1.0-0.conda")) {
		t.Errorf("the copy lists %s", listing)
	}
	if files := tree(t, w.dir); slices.ContainsFunc(slices.Collect(maps.Values(files)), func(data []byte) bool { return bytes.Equal(data, evil) }) ||
		!bytes.Equal(files[w.app], w.File(w.app)) {
		t.Errorf("the copy has %q", slices.Sorted(maps.Keys(files)))
	}
	w.refused(fault.Verification, "lib must be owned", func(o *Options) { o.Channel.RequireOwned = []string{"lib"} })
}

func TestTheCatalogCannotSpeakForAnOwner(t *testing.T) {
	w := newWorld(t)
	w.Own("app")
	w.update()
	before := tree(t, w.dir)
	index := w.Index(linux)
	entry := w.PutShard(linux, "app", map[string]string{"app-666-0.conda": `{"name":"app","version":"666","build":"0","build_number":0}`})
	w.SignIndex(index.Info.Subdir, index.Apply(shard.Index{Info: index.Info, Shards: []shard.Entry{entry}}))
	w.fails(fault.Unavailable, "as its max-age allows", func(o *Options) { o.Archives = false })
	w.Advance(time.Minute)
	w.fails(fault.Verification, "what its owner signs", func(o *Options) { o.Archives = false })
	for _, path := range []string{layout.Index(linux), layout.Repodata(linux)} {
		if !bytes.Equal(w.copied(path), before[path]) {
			t.Errorf("%s follows the catalog", path)
		}
	}
}

func TestAShardWithAnotherNamesRecordIsRefused(t *testing.T) {
	w := newWorld(t)
	entry := w.PutShard(linux, "lib", map[string]string{"app-9-0.conda": `{"name":"app","version":"9","build":"0","build_number":0}`})
	path := layout.Shard(linux, entry.SHA256)
	w.SignTarget(layout.Package("lib"), layout.ShardTarget(linux), subrepo.NewTarget(w.File(path)))
	if w.fails(fault.Verification, `a record of "app"`, func(o *Options) { o.Archives = false }); w.copied(path) != nil {
		t.Error("it was copied")
	}
}

func TestOneLapsedPackageDoesNotExpireTheRest(t *testing.T) {
	w := newWorld(t)
	w.update()
	lib := layout.Package("lib").Bundle()
	old := w.File(lib)
	w.Advance(8 * day)
	w.RenewDue()
	restore := w.Put(lib, old)
	for _, each := range []*world{w, {Upstream: w.Upstream, t: t, dir: t.TempDir()}} {
		each.fails(fault.Expired, "package lib")
		for _, path := range []string{layout.Top.Bundle(), layout.Package("app").Bundle(), layout.Index(linux)} {
			if !bytes.Equal(each.copied(path), w.File(path)) {
				t.Errorf("%s was held back", path)
			}
		}
	}
	restore()
	w.identical()
}

func TestAnotherChannelsPlaceIsRefused(t *testing.T) {
	w := newWorld(t)
	other := upstreamtest.New(t)
	w.dir = other.Snapshot()
	w.refused(fault.Input, "holds the channel")

	w.dir = t.TempDir()
	w.put("linux-64/repodata.json", []byte("{}"))
	w.refused(fault.Input, "no copy of this channel")

	w.dir = t.TempDir()
	w.put("index.html", []byte("mine"))
	w.update()
	w.check(os.RemoveAll(filepath.Join(w.dir, layout.Top.Dir())))
	w.refused(fault.Input, "holds the channel", func(o *Options) { o.Channel = other.Remote() })

	w.put(statePath, []byte(`{"version":2}`))
	w.refused(fault.Input, "upgrade")

	// A copy that was made by other means is adopted.
	w.dir = w.Snapshot()
	if report := w.update(); report.Written+report.Fetched > 0 {
		t.Errorf("the report is %+v", report)
	}
}

func TestALapsedOwnerHoldsUpNobodyElse(t *testing.T) {
	w := newWorld(t)
	w.Own("app")
	w.Advance(200 * day)
	w.Change(rekey.Request{Extend: true})
	w.Advance(200 * day)
	_, _ = upkeep.Renew(t.Context(), w.Publisher, false) // it tells of the owner
	_, err := w.try()
	if files := tree(t, w.dir); fault.KindOf(err) != fault.Expired || strings.Contains(err.Error(), "stolen") ||
		!bytes.Equal(files["linux-64/repodata.json"], w.File("linux-64/repodata.json")) || files[layout.Package("lib").Bundle()] == nil {
		t.Errorf("the copy has %q: %v", slices.Sorted(maps.Keys(files)), err)
	}
	index := w.Index(linux)
	entry := w.PutShard(linux, "app", map[string]string{"app-666-0.conda": `{"name":"app","version":"666","build":"0","build_number":0}`})
	w.SignIndex(linux, index.Apply(shard.Index{Info: index.Info, Shards: []shard.Entry{entry}}))
	if w.fails(fault.Verification, "stolen"); bytes.Contains(tree(t, w.dir)["linux-64/repodata.json"], []byte("666")) {
		t.Error("the catalog spoke for the owner")
	}
}
