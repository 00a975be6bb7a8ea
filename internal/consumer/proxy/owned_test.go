package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestOneOwnedPackageFailsAlone(t *testing.T) {
	for name, c := range map[string]struct {
		spoil  func(*world) (undo func())
		reason string
	}{
		"expired": {reason: "expired", spoil: func(w *world) func() {
			w.Advance(owner.DefaultLifetime + time.Hour)
			if _, err := upkeep.Renew(w.t.Context(), w.Publisher, false); !errors.Is(err, fault.Expired) { // it renews the rest
				w.t.Fatal(err)
			}
			return nil
		}},
		"forged roles": {reason: "refused", spoil: func(w *world) func() {
			return w.Put(layout.Package("app").Bundle(), w.File(layout.Package("lib").Bundle()))
		}},
		"a forged shard": {reason: "sha256", spoil: func(w *world) func() { return w.Put(w.shardPath(w.Index(linux), "app"), []byte("forged")) }},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, func(o *publish.InitOptions) { o.Config.Lifetimes.Root.Duration = 10 * owner.DefaultLifetime })
			w.Own("app")
			signed := w.shardPath(w.Index(linux), "app")
			undo := c.spoil(w)

			w.serves(w.lib, w.File(w.lib))
			w.shard("lib")
			w.lacks("linux-64/other-1-0.conda")
			listed := w.shardPath(w.index(), "app")
			if listed == signed {
				t.Error("a client could take the shard from its cache")
			}
			for _, path := range []string{listed, w.app, "linux-64/app-0-refused_by_tufshard.conda"} {
				w.fails(path, "package app")
				w.fails(path, c.reason)
			}
			w.ask(http.MethodGet, signed, http.StatusBadGateway)
			files := w.repodata().Conda
			if stand := files["app-0-refused_by_tufshard.conda"]; len(files) != 2 || stand["name"] != "app" || fmt.Sprint(stand["depends"]) != "[__refused_by_tufshard]" {
				t.Errorf("repodata.json has %v", files)
			}
			if undo != nil {
				undo()
				w.Advance(2 * recheckAfter)
				w.serves(w.app, w.File(w.app))
				w.serves(repodataPath, w.File(repodataPath))
			}
		})
	}
}

func TestMounts(t *testing.T) {
	w := newWorld(t)
	second := &world{Upstream: upstreamtest.New(t), t: t}
	tool := second.Release(linux, "tool", "1")
	second.start(func(*Options) {})
	server := httptest.NewServer(Mounts{"one": w.proxy, "two": second.proxy})
	defer server.Close()
	w.url = server.URL
	w.serves("one/"+w.app, w.File(w.app))
	w.serves("two/"+tool, second.File(tool))
	w.lacks("two/" + w.app)
	w.ask(http.MethodGet, "three/"+repodataPath, http.StatusBadRequest)
	w.ask(http.MethodGet, repodataPath, http.StatusBadRequest)
	w.ask(http.MethodGet, "one/"+w.app, http.StatusForbidden, "Host", "rebound.test")
}

func TestAnOwnedPackageThatFailsKeepsItsStrays(t *testing.T) {
	w := newWorld(t)
	odd := publishtest.NewRecord(linux, "app", "0.1")
	odd.FileName = "tool-1.0-0.conda"
	w.Add(odd)
	w.Own("app")
	w.get(indexPath)
	w.Put(layout.Package("app").Dir(), nil)
	w.Put("linux-64/tool-1.0-0.conda", []byte("evil"))
	w.list(w.PutShard(linux, "tool", map[string]string{odd.FileName: recordJSON("tool", []byte("evil"))}))
	w.fails("linux-64/tool-1.0-0.conda", "package app")
}
