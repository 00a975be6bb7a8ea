package proxy

import (
	"bytes"
	"crypto/sha256"
	"net/http"
	"net/http/httptest"
	"path"
	"reflect"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestARecordOfAnotherNameIsRefused(t *testing.T) {
	w := newWorld(t)
	entry := w.PutShard(linux, "evil", map[string]string{"lib-9-0.conda": recordJSON("lib", nil)})
	w.list(entry)
	w.fails(layout.Shard(linux, entry.SHA256), `a record of "lib"`)
	w.fails(repodataPath, `a record of "lib"`)
	w.get(w.app)
}

func TestNothingLeadsAroundTheProxy(t *testing.T) {
	w := newWorld(t)
	away := `"url":"https://elsewhere.test/x"`
	w.list(w.PutShard(linux, "far", map[string]string{
		"far-1.0-0.conda": recordJSON("far", nil, away, `"fn":"//elsewhere.test/x"`), "far-1.0-a#b.whl": recordJSON("far", nil, away),
	}))
	index := w.Index(linux)
	index.Info.BaseURL, index.Info.ShardsBaseURL = "https://elsewhere.test/", "https://elsewhere.test/"
	index.Info.Extra = []byte(`{"channel_relations":{"base":"../elsewhere"},"future":"https://elsewhere.test/","platform":"linux"}`)
	w.SignIndex(index.Info.Subdir, index)

	want := shard.Info{Subdir: linux, ShardsBaseURL: "./shards/", CreatedAt: index.Info.CreatedAt, Extra: []byte(`{"platform":"linux"}`)}
	if got := w.index().Info; !reflect.DeepEqual(got, want) {
		t.Errorf("info is %+v, want %+v", got, want)
	}
	for _, text := range []string{string(w.get(repodataPath)), string(w.shard("far").Marshal())} {
		if strings.Contains(text, "elsewhere") || !strings.Contains(text, "far-1.0-0.conda") || !strings.Contains(text, "far-1.0-a%23b.whl") {
			t.Errorf("it serves %q", text)
		}
	}
}

func TestArchivesAtABaseURLComeThroughTheProxy(t *testing.T) {
	content := "app-1-0.conda"
	host := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "" {
			_, _ = w.Write([]byte(content))
		}
	}))
	defer host.Close()
	w := &world{Upstream: upstreamtest.New(t, func(o *publish.InitOptions) { o.Config.BaseURL = host.URL }), t: t}
	w.Add(publishtest.NewRecord(linux, "app", "1"), publishtest.NewRecord(linux, "app", "2"))
	w.start(func(o *Options) { o.Channel.Token = "for-the-channel-alone" })
	if base, info := w.index().Info.BaseURL, w.repodata().Info; base != "" || info["base_url"] != nil {
		t.Errorf("base_url is %q in the index, and info is %v", base, info)
	}
	w.serves("linux-64/app-1-0.conda", []byte(content))
	w.fails("linux-64/app-2-0.conda", "sha256")
}

func TestFilesThatAreNotNamedAfterTheirPackage(t *testing.T) {
	w := newWorld(t)
	content := []byte("odd")
	w.Put("linux-64/odd.conda", content)
	w.list(
		w.PutShard(linux, "first", map[string]string{"odd.conda": recordJSON("first", content), "app-1.0-0.conda": recordJSON("first", nil)}),
		w.PutShard(linux, "second", map[string]string{"odd.conda": recordJSON("second", nil), "second-1-0.conda": `{"name":"second","version":"1","build":"0","build_number":0}`}))
	w.serves("linux-64/odd.conda", content)
	w.serves(w.app, w.File(w.app))
	w.fails("linux-64/second-1-0.conda", "no sha256")
	if files := w.repodata().Conda; files["odd.conda"]["name"] != "first" || files["app-1.0-0.conda"]["name"] != "app" {
		t.Errorf("repodata.json has %v", files)
	}
}

func TestOwnedPackagesWinOverTheCatalog(t *testing.T) {
	w := newWorld(t)
	odd := publishtest.NewRecord(linux, "app", "0.1")
	odd.FileName = "Odd-1-0.conda"
	w.Add(odd)
	forged := w.PutShard(linux, "app", map[string]string{"app-1.0-0.conda": recordJSON("app", []byte("evil"))})
	latest := w.Own("app")(linux, "2.0")
	honest := w.shardPath(w.Index(linux), "app")
	evil := recordJSON("evil", []byte("evil"))
	w.Put("linux-64/app-9-0.conda", []byte("evil"))
	w.list(forged, w.PutShard(linux, "evil", map[string]string{
		"app-1.0-0.conda": evil, "app-9-0.conda": evil, "APP-1.0-0.tar.bz2": evil, "odd-1-0.tar.bz2": evil, "evil-1.0-0.conda": evil,
	}, path.Base(latest)))

	if got := w.shardPath(w.index(), "app"); got != honest {
		t.Errorf("the index gives %s, want %s", got, honest)
	}
	w.fails(layout.Shard(linux, forged.SHA256), "not the signed one")
	w.serves(w.app, w.File(w.app))
	w.lacks("linux-64/app-9-0.conda")
	w.lacks("linux-64/odd-1-0.tar.bz2")
	if left := w.shard("evil"); len(left.Records) != 1 || left.Records[0].FileName() != "evil-1.0-0.conda" || len(left.Removed) > 0 {
		t.Errorf("evil keeps %q", left.Marshal())
	}
	if all := w.repodata(); all.Conda["app-1.0-0.conda"]["name"] != "app" || len(all.Conda) != 5 || len(all.TarBz2)+len(all.Removed) > 0 {
		t.Errorf("repodata.json is %v", all)
	}
	w.list(shard.Entry{Name: "app", Gone: true})
	w.serves(latest, w.File(latest))

	w.Put(layout.Package("app").Bundle(), w.File(layout.Package("lib").Bundle()))
	w.Advance(DefaultInterval)
	w.fails(w.shardPath(w.index(), "app"), "package app")
}

func TestAClaimEndsTheCatalogsEarlierShards(t *testing.T) {
	w := newWorld(t)
	old := w.shardPath(w.index(), "app")
	w.Release(linux, "app", "1.0", `"license":"the owner's"`)
	w.Advance(DefaultInterval)
	w.get(old)
	w.Own("app")
	w.Advance(DefaultInterval)
	w.fails(old, "not the signed one")
}

func TestRequireOwned(t *testing.T) {
	w := newWorld(t)
	w.start(func(o *Options) { o.Channel.RequireOwned = []string{"app"} })
	w.fails(indexPath, "app must be owned")
	w.fails(w.app, "app must be owned")
	w.Own("app")
	w.get(w.app)
}

func TestMembersThatWereNotCheckedAreLeftOut(t *testing.T) {
	w := newWorld(t)
	honest := w.shard("app").Marshal()
	// One more member in the shard's map, which some client may read.
	file := zst.Compress(msgpack.AppendString(msgpack.AppendString(append([]byte{honest[0] + 1}, honest[1:]...), "packages.whl"), "smuggled"))
	entry := shard.Entry{Name: "app", SHA256: sha256.Sum256(file)}
	w.Put(layout.Shard(linux, entry.SHA256), file)
	w.list(entry)
	if got, err := zst.Decompress(w.get(layout.Shard(linux, entry.SHA256)), shard.MaxSize); err != nil || !bytes.Equal(got, honest) {
		t.Errorf("it serves %q, %v", got, err)
	}
}

func TestARevocationEndsTheThiefsShards(t *testing.T) {
	w := newWorld(t)
	forged := w.PutShard(linux, "app", map[string]string{"app-1.0-0.conda": recordJSON("app", []byte("evil"))})
	path, file := layout.Shard(linux, forged.SHA256), w.File(layout.Shard(linux, forged.SHA256))
	w.list(forged)
	w.get(path)
	w.Change(rekey.Request{Rotate: []string{"content", "freshness"}, Revoke: true})
	w.Put(path, file)

	// It sees the revocation on a request for something else, and gets no further.
	restore, restoreLoose := w.Put(layout.Catalog.Bundle(), nil), w.Put(layout.Catalog.Timestamp(), nil)
	w.Advance(2 * recheckAfter)
	w.fails("osx-64/repodata.json", "catalog")
	w.fails(path, "catalog")
	restore()
	restoreLoose()
	w.fails(path, "not the signed one")
}

func TestARevocationSeenThroughAPackageCountsToo(t *testing.T) {
	w := newWorld(t)
	w.Release(linux, "lib", "3")
	w.Take(release.Deprecate, "lib/3")
	forged := w.PutShard(linux, "app", map[string]string{"app-1.0-0.conda": recordJSON("app", []byte("evil"))})
	path, file := layout.Shard(linux, forged.SHA256), w.File(layout.Shard(linux, forged.SHA256))
	w.list(forged)
	w.get(path)
	w.Change(rekey.Request{Rotate: []string{"content", "freshness"}, Revoke: true})
	w.Put(path, file)
	w.Put(layout.Package("lib").Bundle(), []byte("which makes it read the top level again"))
	w.fails("linux-64/lib-3-0.conda", "package lib")
	w.fails(path, "not the signed one")
}
