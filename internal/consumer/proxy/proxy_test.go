package proxy

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestAnHonestChannelComesThroughUnchanged(t *testing.T) {
	w := newWorld(t)
	// The archives come first, as from a lock file.
	for _, path := range []string{w.app, w.lib, indexPath, repodataPath, layout.Compressed(repodataPath),
		w.shardPath(w.Index(linux), "app"), layout.Index(layout.Noarch), layout.Repodata(layout.Noarch)} {
		w.serves(path, w.File(path))
	}
	w.serves(strings.NewReplacer("!", "%21", "+", "%2B").Replace(w.lib), w.File(w.lib))
	w.serves("/linux-64/./repodata.json?x=1", w.File(repodataPath))
}

func TestProbesRangesAndRevalidations(t *testing.T) {
	w := newWorld(t)
	w.get(indexPath)
	w.Requests()
	w.ask(http.MethodHead, layout.Compressed(repodataPath), http.StatusOK)
	if asked := w.Requests(); len(asked) > 0 {
		t.Errorf("a probe of repodata.json.zst cost %q", asked)
	}
	archive := w.File(w.app)
	if _, header := w.ask(http.MethodHead, w.app, http.StatusOK); header.Get("Content-Length") != strconv.Itoa(len(archive)) {
		t.Errorf("HEAD gave %v for %d bytes", header, len(archive))
	}
	tail, _ := w.ask(http.MethodGet, w.app, http.StatusPartialContent, "Range", "bytes=-22")
	head, _ := w.ask(http.MethodGet, w.app, http.StatusPartialContent, "Range", "bytes=0-9")
	if !bytes.Equal(tail, archive[len(archive)-22:]) || !bytes.Equal(head, archive[:10]) {
		t.Errorf("ranges gave %q and %q", head, tail)
	}
	if n := count(w.Requests(), w.app); n != 1 {
		t.Errorf("the archive was downloaded %d times", n)
	}
	for i, path := range []string{indexPath, repodataPath, layout.Compressed(repodataPath)} {
		_, header := w.ask(http.MethodGet, path, http.StatusOK)
		w.ask(http.MethodGet, path, http.StatusNotModified, "If-None-Match", header.Get("ETag"))
		w.Release(linux, "app", fmt.Sprint(2+i))
		w.Advance(DefaultInterval)
		w.ask(http.MethodGet, path, http.StatusOK, "If-None-Match", header.Get("ETag"))
		w.serves(path, w.File(path))
	}
}

func count(paths []string, part string) int {
	return len(slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return !strings.Contains(path, part) }))
}

func TestOnlyWhatIsProvedAbsentOrNeverServedIs404(t *testing.T) {
	w := newWorld(t)
	for _, path := range []string{"", "channeldata.json", "tuf/top/timestamp.json", "linux-64/current_repodata.json", "linux-64/repodata.json.bz2",
		"linux-64/repodata.jlap", layout.DailyIndex(linux), "linux-64/%2e%2e/tuf/top/1.root.json", "linux-64/shards/00.msgpack.zst", "linux-64/a/b.conda"} {
		w.lacks(path)
	}
	if asked := w.Requests(); len(asked) > 0 {
		t.Errorf("paths that are never served cost %q", asked)
	}
	w.Put("linux-64/app-9-0.conda", []byte("unsigned"))
	absent := []string{"osx-64/repodata.json", layout.Index("osx-64"), "linux-64/app-9-0.conda", "linux-64/other-1-0.conda"}
	for _, path := range absent {
		w.lacks(path)
	}
	w.Put(layout.Top.Bundle(), nil)
	w.Put(layout.Top.Timestamp(), nil)
	w.Advance(2 * recheckAfter)
	for _, path := range absent {
		w.fails(path, "timestamp.json")
	}
}

func TestAbsenceNeedsEveryShard(t *testing.T) {
	w := newWorld(t)
	w.Put(w.shardPath(w.Index(linux), "lib"), nil)
	w.fails("linux-64/other-1-0.conda", "package lib")
}

func TestTamperingIs502UntilItEnds(t *testing.T) {
	w := newWorld(t)
	appShard, index := w.shardPath(w.Index(linux), "app"), layout.Hashed(indexPath, sha256.Sum256(w.File(indexPath)))
	honestIndex := w.File(indexPath)
	w.Put(indexPath, nil) // or it would stand in for the signed copy
	for _, c := range []struct{ altered, asked, reason string }{
		{w.app, w.app, "archive app-1.0-0.conda"},
		{appShard, appShard, "package app"},
		{appShard, repodataPath, "package app"},
		{appShard, layout.Compressed(repodataPath), "package app"},
		{appShard, w.app, "package app"},
		{index, indexPath, "catalog"},
		{layout.Catalog.Bundle(), indexPath, "catalog"},
	} {
		flipped := bytes.Clone(w.File(c.altered))
		flipped[len(flipped)-1] ^= 1
		for _, data := range [][]byte{flipped, flipped[:10], nil} {
			if data == nil && c.altered == layout.Catalog.Bundle() {
				continue // the loose files stand in
			}
			w.start(func(*Options) {})
			restore := w.Put(c.altered, data)
			w.fails(c.asked, c.reason)
			w.ask(http.MethodGet, c.asked, http.StatusBadGateway, "Range", "bytes=0-3")
			restore()
			if c.asked == indexPath {
				w.serves(c.asked, honestIndex)
			} else {
				w.serves(c.asked, w.File(c.asked))
			}
		}
	}
}

func TestUnsignedFilesAreNeverServed(t *testing.T) {
	w := newWorld(t)
	for _, path := range []string{indexPath, repodataPath, layout.Compressed(repodataPath)} {
		honest := w.File(path)
		w.Put(path, []byte("forged"))
		w.serves(path, honest)
	}
}

func TestExpiryWhileRunning(t *testing.T) {
	w := newWorld(t)
	w.start(func(o *Options) { o.Interval = 1000 * time.Hour })
	paths := []string{indexPath, repodataPath, w.app, w.shardPath(w.index(), "app")}
	for _, path := range paths {
		w.get(path)
	}
	_, header := w.ask(http.MethodHead, indexPath, http.StatusOK)
	w.Advance(8 * 24 * time.Hour)
	for _, path := range paths {
		w.fails(path, "expired")
	}
	w.ask(http.MethodHead, repodataPath, http.StatusBadGateway)
	w.ask(http.MethodGet, indexPath, http.StatusBadGateway, "If-None-Match", header.Get("ETag"))
	w.RenewDue()
	w.get(w.app)
}

func TestRollbackWhileRunning(t *testing.T) {
	w := newWorld(t)
	old := w.File(layout.Catalog.Bundle())
	w.Release(linux, "app", "2.0")
	w.get(indexPath)
	w.Put(layout.Catalog.Bundle(), old)
	w.Advance(DefaultInterval)
	w.fails(indexPath, "rollback")
}

func TestALockFileMayNameANewOrDeprecatedArchive(t *testing.T) {
	w := newWorld(t)
	w.get(indexPath)
	fresh := w.Release(linux, "app", "2.0")
	w.Advance(2 * recheckAfter)
	w.serves(fresh, w.File(fresh))

	w.Take(release.Deprecate, "app/1.0")
	w.Take(release.Remove, "app/2.0")
	w.Advance(DefaultInterval)
	w.serves(w.app, w.File(w.app))
	w.lacks(fresh)
}

func TestShardsOfAnOlderIndex(t *testing.T) {
	w := newWorld(t)
	old := w.index()
	w.Release(linux, "app", "2.0")
	w.Release(linux, "lib", "1!2.0+local", `"license":"changed"`)
	w.Advance(24 * time.Hour)
	app, lib := w.shardPath(old, "app"), w.shardPath(old, "lib")
	w.serves(app, w.File(app))
	w.serves(lib, w.File(lib))
	// Later, or to a proxy that never served that index, only records that are still signed pass.
	w.Advance(keepSuperseded + time.Hour)
	w.serves(app, w.File(app))
	w.fails(lib, "is not the signed one")

	record, _ := w.shard("app").Records[0].MarshalJSON()
	for reason, entry := range map[string]shard.Entry{
		"is not the signed one": w.PutShard(linux, "app", map[string]string{"app-1.0-0.conda": recordJSON("app", nil)}),
		"removal":               w.PutShard(linux, "app", map[string]string{"app-1.0-0.conda": string(record)}, "app-2.0-0.conda"),
		"no records":            w.PutShard(linux, "app", nil),
		"not found":             {},
	} {
		w.fails(layout.Shard(linux, entry.SHA256), reason)
	}
	w.Put(app, w.File(w.shardPath(w.index(), "app")))
	w.fails(app, "another sha256")
}

func TestUpdatesTakeTheSmallestFile(t *testing.T) {
	w := newWorld(t)
	var many []publishtest.Record
	for i := range 20 {
		many = append(many, publishtest.NewRecord(linux, fmt.Sprint("p", i), "1"))
	}
	w.Add(many...)
	cache := t.TempDir()
	restart := func() { w.start(func(o *Options) { o.Channel.CacheDir = cache }) }
	day := 24 * time.Hour
	releaseOf := func(after time.Duration, name string) {
		w.Advance(after)
		w.RenewDue()
		w.Release(linux, name, "2")
	}
	releaseOf(8*day, "p0")
	restart()
	w.get(indexPath)
	takes := func(file string) {
		t.Helper()
		w.Requests()
		w.serves(indexPath, w.File(indexPath))
		if asked := w.Requests(); count(asked, "repodata_shards") != 1 || count(asked, file) != 1 {
			t.Errorf("asked for %q, want only %s", asked, file)
		}
	}
	releaseOf(time.Hour, "p1")
	takes("_daily")
	releaseOf(time.Hour, "p2")
	releaseOf(3*day, "p3")
	restart()
	takes("_weekly")
	releaseOf(8*day, "p4")
	takes("repodata_shards.msgpack")
}

func TestAClientThatGivesUpFailsNoOther(t *testing.T) {
	w := newWorld(t)
	ctx, giveUp := context.WithCancel(t.Context())
	gone := make(chan struct{})
	w.Before(func(path string) {
		if path == w.app {
			giveUp()
			<-gone
		}
	})
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, w.url+"/"+w.app, nil)
	w.check(err)
	if response, err := http.DefaultClient.Do(request); err == nil {
		response.Body.Close()
		t.Fatal("it was answered before the archive came")
	}
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() { w.serves(w.app, w.File(w.app)) })
	}
	close(gone)
	clients.Wait()
	if n := count(w.Requests(), w.app); n != 1 {
		t.Errorf("the archive was downloaded %d times", n)
	}
}

func TestItIsNoOpenProxy(t *testing.T) {
	w := newWorld(t)
	w.start(func(o *Options) { o.Host = "build.test" })
	upstream := strings.TrimPrefix(w.URL, "http://")
	for line, status := range map[string]int{
		"GET " + w.URL + "/" + repodataPath: http.StatusBadRequest,
		"CONNECT " + upstream:               http.StatusMethodNotAllowed,
		"PUT /" + w.app:                     http.StatusMethodNotAllowed,
		"GET //" + upstream + "/" + w.app:   http.StatusNotFound,
	} {
		conn, err := net.Dial("tcp", strings.TrimPrefix(w.url, "http://"))
		w.check(err)
		fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: %s\r\n\r\n", line, upstream)
		answer, err := bufio.NewReader(conn).ReadString('\n')
		if conn.Close(); err != nil || !strings.Contains(answer, strconv.Itoa(status)) {
			t.Errorf("%s: %q, %v; want %d", line, answer, err, status)
		}
	}
	for _, host := range []string{"rebound.test", "localhost.rebound.test:80", "127.0.0.1.rebound.test"} {
		w.ask(http.MethodGet, indexPath, http.StatusForbidden, "Host", host)
	}
	w.ask(http.MethodGet, indexPath, http.StatusForbidden, "Sec-Fetch-Site", "cross-site")
	if asked := w.Requests(); len(asked) > 0 {
		t.Errorf("refused requests cost %q", asked)
	}
	for _, host := range []string{"LOCALHOST:1", "[::1]:1", "build.test:1"} {
		w.ask(http.MethodGet, indexPath, http.StatusOK, "Host", host)
	}
}

func TestCredentialsStayWithTheProxy(t *testing.T) {
	w := newWorld(t)
	w.Put(w.app, nil)
	for _, location := range []string{strings.Replace(w.URL, "//", "//user:sesame@", 1), w.URL + "/t/sesame", w.URL + "?key=sesame"} {
		var said strings.Builder
		w.start(func(o *Options) {
			o.Channel.Location, o.Channel.Notify = location, func(message string) { said.WriteString(message) }
		})
		body, header := w.ask(http.MethodGet, w.app, http.StatusBadGateway)
		if all := fmt.Sprint(string(body), header, said.String()); strings.Contains(all, "sesame") || !strings.Contains(said.String(), w.URL) {
			t.Errorf("with %s it said %s", location, all)
		}
	}
}
