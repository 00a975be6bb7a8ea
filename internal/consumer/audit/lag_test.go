package audit_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// watchedStore calls after each time that one file has changed.
type watchedStore struct {
	store.Store
	after func(path string)
}

func (s watchedStore) Write(ctx context.Context, phases [][]store.File, guard func(context.Context) error) error {
	for _, file := range slices.Concat(phases...) {
		if err := s.Store.Write(ctx, [][]store.File{{file}}, guard); err != nil {
			return err
		}
		s.after(file.Path)
	}
	return nil
}

func (s watchedStore) Delete(ctx context.Context, paths []string) error {
	for _, path := range paths {
		if err := s.Store.Delete(ctx, []string{path}); err != nil {
			return err
		}
		s.after(path)
	}
	return nil
}

func TestAPublisherStoppedAnywhereLeavesNoDamage(t *testing.T) {
	for name, work := range map[string]func(*channel){
		"release": func(c *channel) { c.Add(record(linux, "app", "2", "lib"), record(noarch, "new", "1")) },
		"patch":   func(c *channel) { c.patch(`{"packages.conda":{"app-1-0.conda":{"license":"MIT"}}}`); c.patch(`{}`) },
		"remove": func(c *channel) {
			c.retract(release.Remove, "app")
			must(upkeep.GC(c.t.Context(), c.Publisher, 0, false))
		},
		"renew":     func(c *channel) { must(upkeep.Renew(c.t.Context(), c.Publisher, true)) },
		"content":   func(c *channel) { c.rotate("content") },
		"freshness": func(c *channel) { c.rotate("freshness") },
		"registrar": func(c *channel) { c.rotate("registrar") },
		"offline":   func(c *channel) { c.rotate("root", "targets") },
		"revoke":    func(c *channel) { c.revoke("content") },
	} {
		t.Run(name, func(t *testing.T) {
			c, moments := newChannel(t), 0
			c.Publisher = c.Open(watchedStore{must(store.OpenFolder(c.Public)), func(path string) {
				if err := c.audit().Err(); err != nil {
					t.Errorf("after %s: %v", path, err)
				}
				moments++
			}})
			work(c)
			if expect(t, c.audit()); moments < 5 {
				t.Errorf("only %d moments", moments)
			}
		})
	}
}

// serve puts the channel on loopback. A hook that returns true has answered.
func (c *channel) serve(hook func(w http.ResponseWriter, file string) bool) func(*audit.Options) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if file := strings.TrimPrefix(r.URL.Path, "/"); !hook(w, file) {
			http.ServeFile(w, r, c.path(file))
		}
	}))
	c.t.Cleanup(server.Close)
	return func(o *audit.Options) { o.Channel = server.URL }
}

func TestWorkBetweenTwoRequestsIsNoFinding(t *testing.T) {
	c := newChannel(t)
	for i, at := range []string{
		"tuf/top/timestamp.json", "linux-64/repodata.json.zst", "linux-64/repodata_shards_daily.msgpack.zst", "tuf/catalog/timestamp.json",
		"tuf/packages/app/bundle.msgpack.zst", "tuf/packages/app/timestamp.json", "linux-64/shards/",
	} {
		var once sync.Once
		report := c.audit(c.serve(func(_ http.ResponseWriter, file string) bool {
			if strings.HasPrefix(file, at) {
				once.Do(func() {
					n := strconv.Itoa(i + 2)
					c.Add(record(linux, "app", n), record(linux, "lib", n+".1"), record("os-"+n, "new"+n, "1"))
					c.revoke("content", "freshness")
					must(upkeep.GC(t.Context(), c.Publisher, 0, false))
				})
			}
			return false
		}))
		for _, f := range report.Findings {
			if f.Severity != finding.Hint || f.Kind != finding.Unchecked {
				t.Errorf("work before %s: %s", at, f)
			}
		}
	}
}

func TestContinuousPublishing(t *testing.T) {
	c := newChannel(t)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := range 12 {
			n := strconv.Itoa(i + 2)
			c.Add(record(linux, "app", n), record(noarch, "new"+n, "1"))
			if i%4 == 1 {
				c.rotate([]string{"content", "freshness", "registrar"}[i/4])
				must(upkeep.GC(t.Context(), c.Publisher, time.Minute, false))
			}
		}
	}()
	for running := true; running; {
		select {
		case <-done:
			running = false
		default:
		}
		if err := c.audit().Err(); err != nil {
			t.Error(err)
		}
	}
}

func TestWhatIsBehindIsAHintUntilItsProofIsGone(t *testing.T) {
	c := newChannel(t)
	old := c.files()
	c.Add(record(linux, "app", "2"))
	current := c.files()
	unsigned := []string{layout.Index(linux), layout.DailyIndex(linux), "linux-64/repodata.json", "linux-64/repodata.json.zst"}
	for _, file := range append(unsigned, "tuf/packages/app/bundle.msgpack.zst", "tuf/packages/app/timestamp.json") {
		c.write(file, old[file])
		report := c.audit()
		expect(t, report, "hint behind *"+file)
		c.write(file, current[file])
	}
	must(upkeep.GC(t.Context(), c.Publisher, 0, false))
	for _, file := range unsigned {
		c.write(file, old[file])
		expect(t, c.audit(), "damage altered app "+file)
		c.write(file, current[file])
	}
}

func TestAStaleBundleExpires(t *testing.T) {
	c := newChannel(t)
	file := layout.Package("app").Bundle()
	old := c.read(file)
	c.Advance(8 * 24 * time.Hour)
	must(upkeep.Renew(t.Context(), c.Publisher, false))
	c.write(file, old)
	expect(t, c.audit(), "expiry expired app "+file, "hint behind app "+file)
}

func TestAForgeryIsNotLag(t *testing.T) {
	c := newChannel(t)
	old := c.files()
	c.Add(record(linux, "app", "2"), record(linux, "lib", "3"))
	forged := shardOf("app", "")
	c.write(layout.Shard(linux, sha256.Sum256(forged)), forged)
	index := must(shard.DecodeIndex(old[layout.Index(linux)]))
	index.Shards[0].SHA256 = sha256.Sum256(forged)
	forgedIndex := zst.Compress(index.Marshal())
	// An unsigned earlier catalog proves nothing, nor does a copy under the hash.
	c.write(layout.Hashed(layout.Index(linux), sha256.Sum256(forgedIndex)), forgedIndex)
	f := c.open(layout.Catalog)
	f.set(layout.Index(linux), forgedIndex, nil)
	check(f.SignTargets(f.targets, c.Now(), c.open(layout.Package("app")).key("content")))
	c.write(layout.Catalog.Role("targets", f.Targets.Version), f.Targets.Data)

	current := c.read("linux-64/repodata.json")
	lib3 := current[bytes.Index(current, []byte(`,"lib-3-0.conda"`)):bytes.Index(current, []byte(`},"packages":`))]
	for _, forgery := range []struct {
		file string
		data []byte
	}{
		{layout.Index(linux), forgedIndex},
		{"linux-64/repodata.json", bytes.Replace(old["linux-64/repodata.json"], []byte(`"size":13`), []byte(`"size":14`), 1)},
		// Each package is in a state that it once had, but no index had them together.
		{"linux-64/repodata.json", bytes.Replace(current, lib3, nil, 1)},
	} {
		// It counts even if it is served only once.
		var served atomic.Bool
		report := c.audit(c.serve(func(w http.ResponseWriter, file string) bool {
			if file != forgery.file || served.Swap(true) {
				return false
			}
			must(w.Write(forgery.data))
			return true
		}))
		if report.Counts[finding.Damage] == 0 || report.Findings[0].File != forgery.file {
			t.Errorf("%s: %v", forgery.file, report.Findings)
		}
	}
}

func TestAnEarlierCatalogCannotSpeakForAPackage(t *testing.T) {
	c := newChannel(t, noRepodata)
	genuine := must(shard.DecodeIndex(c.read(layout.Index(linux))))
	c.forgeIndex(func(x *shard.Index) { x.Shards[0].SHA256[0]++ })
	forged := c.read(layout.Index(linux))
	c.forgeIndex(func(x *shard.Index) { *x = genuine })
	c.write(layout.Index(linux), forged)
	expect(t, c.audit(), "damage inconsistent app "+layout.Index(linux), "hint behind "+layout.Index(linux))
}

func TestRepodata(t *testing.T) {
	c := newChannel(t)
	c.retract(release.Deprecate, "lib/1")
	const file = "linux-64/repodata.json"
	good := string(c.read(file))
	app := good[strings.Index(good, `"app-1-0.conda"`):strings.Index(good, `"lib-2-0.conda"`)]
	for _, change := range [][3]string{
		{app, "", "app "},
		{app, app + app, "app "},
		{app, app + strings.ReplaceAll(app, "app", "evil"), "evil "},
		{`"app-1-0.conda"`, `"app-2-0.conda"`, "app "},
		{`"packages":{}`, `"packages":{` + strings.TrimSuffix(app, ",") + `}`, "app "},
		{`"packages":{}`, `"packages":{},"packages.conda":{}`, ""},
		{`"packages":{}`, `"packages":{},"signatures":{}`, ""},
		{`"packages":{}`, `"packages":{},"v3":{"whl":{` + strings.TrimSuffix(app, ",") + `}}`, "app "},
		{`"info":{`, `"info":{"base_url":"./other/",`, ""},
		{`"removed":["lib-1-0.conda"]`, `"removed":[]`, ""},
		{`"repodata_version":1}`, `"repodata_version":1}{}`, ""},
		{`"repodata_version":1}`, `"repodata_version":1,"x":"` + strings.Repeat("x", 18<<20) + `"}`, ""},
	} {
		c.write(file, []byte(strings.Replace(good, change[0], change[1], 1)))
		expect(t, c.audit(), "damage altered "+change[2]+file)
	}
	// A record cannot hide from --package behind its file name, or behind an escape.
	c.write(file, []byte(strings.Replace(good, app, app+`"x-1-0.conda":{"a":{"name":"x"},"n\u0061me":"app"},`, 1)))
	expect(t, c.audit(func(o *audit.Options) { o.Packages = []string{"app"} }), "damage altered app "+file)
	expect(t, c.audit(func(o *audit.Options) { o.Packages = []string{"lib"} }))
}

func TestAbsentRepodata(t *testing.T) {
	c := newChannel(t)
	remove := func(subdir string) {
		c.write(layout.Repodata(subdir), nil)
		c.write(layout.Compressed(layout.Repodata(subdir)), nil)
	}
	remove(linux)
	expect(t, c.audit(), "hint behind linux-64/repodata.json", "hint behind linux-64/repodata.json.zst")
	must(upkeep.GC(t.Context(), c.Publisher, 0, false))
	expect(t, c.audit(), "damage missing linux-64/repodata.json", "damage missing linux-64/repodata.json.zst")
	remove(noarch)
	expect(t, c.audit())
}

func TestAFailureThatPassesHidesNothing(t *testing.T) {
	c := newChannel(t)
	c.patch(`{"packages.conda":{"app-1-0.conda":{"license":"MIT"}}}`)
	// withhold fails the first requests for files, as many as one pass makes.
	withhold := func(part string, requests int64) func(*audit.Options) {
		var n atomic.Int64
		return c.serve(func(w http.ResponseWriter, file string) bool {
			withheld := strings.Contains(file, part) && n.Add(1) <= requests
			if withheld {
				w.WriteHeader(http.StatusNotFound)
			}
			return withheld
		})
	}
	const file = "linux-64/repodata.json"
	good := c.read(file)
	c.write(file, bytes.Replace(good, []byte("MIT"), []byte("BSD"), 1))
	expect(t, c.audit(withhold(c.shardFile("app", linux), 2)), "damage altered app "+file)
	c.write(file, good)

	f := c.open(layout.Package("app"))
	f.set(layout.SourceTarget(linux), shardOf("app", ""), nil)
	f.sign()
	expect(t, c.audit(withhold("patch_instructions", 1)), "damage inconsistent app linux-64/shards/*")
}
