//go:build interop

package interop

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/consumer/proxy"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestInteropRattlerThroughTheProxy(t *testing.T) {
	t.Parallel()
	const subdir = "linux-64"
	python := peerProgram(t, "TUFSHARD_TEST_PYTHON")
	u := upstreamtest.New(t)
	lib := u.Installable(layout.Noarch, "lib", "1!2+local", "honest")
	u.Installable(subdir, "app", "1", "honest", `"depends":["lib"]`)

	// install returns what app's and lib's files hold. Each has a new client and a new proxy.
	install := func(channel string, mirror ...string) (string, error) {
		scratch := t.TempDir()
		_, err := programOutput(t, python, append([]string{"testdata/install_rattler.py", scratch, "app", channel}, mirror...)...)
		app, _ := os.ReadFile(filepath.Join(scratch, "env", "app.txt"))
		lib, _ := os.ReadFile(filepath.Join(scratch, "env", "lib.txt"))
		return string(app) + " " + string(lib), err
	}
	var mu sync.Mutex
	var asked []string
	proxied := func() string {
		p, err := proxy.New(proxy.Options{Channel: u.Remote()})
		if err != nil {
			t.Fatal(err)
		}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			asked = append(asked, r.URL.Path[1:])
			mu.Unlock()
			p.ServeHTTP(w, r)
		}))
		t.Cleanup(func() { server.Close(); _ = p.Close() })
		return server.URL
	}
	installs := func(want, channel string, mirror ...string) {
		t.Helper()
		if got, err := install(channel, mirror...); got != want || err != nil {
			t.Fatalf("installed %q, want %q: %v", got, want, err)
		}
	}
	fails := func(what string) {
		t.Helper()
		if got, err := install(proxied()); err == nil || !strings.Contains(err.Error(), "502") || strings.Contains(got, "forged") {
			t.Fatalf("with %s, it installed %q: %v", what, got, err)
		}
	}

	installs("honest honest", proxied())
	honest := layout.Shard(subdir, u.Index(subdir).Shards[0].SHA256)
	if !slices.Contains(asked, honest) || !slices.Contains(asked, lib) || strings.Contains(strings.Join(asked, " "), "repodata.json") {
		t.Errorf("it did not go by shards: %q", asked)
	}

	// The forger controls the server, and has no keys.
	evil := archivetest.Build(t, "app-2-0.conda", upstreamtest.Contents(subdir, "app", "2", "forged")...)
	u.Put(subdir+"/app-2-0.conda", evil)
	entry := u.PutShard(subdir, "app", map[string]string{"app-2-0.conda": fmt.Sprintf(
		`{"name":"app","version":"2","build":"0","build_number":0,"subdir":%q,"depends":["lib"],"size":%d,"sha256":"%x"}`, subdir, len(evil), sha256.Sum256(evil))})
	signed := layout.Hashed(layout.Index(subdir), sha256.Sum256(u.File(layout.Index(subdir))))
	forged := zst.Compress(shard.Index{Info: u.Index(subdir).Info, Shards: []shard.Entry{entry}}.Marshal())
	u.Put(layout.Index(subdir), forged)
	installs("forged honest", u.URL)
	installs("honest honest", proxied()) // that copy of the index lacks the signed digest
	installs("honest honest", u.URL, proxied())

	restore := u.Put(signed, forged)
	installs("forged honest", u.URL)
	fails("the catalog's copy of the index forged too")
	restore()
	restore = u.Put(honest, u.File(layout.Shard(subdir, entry.SHA256)))
	fails("the shard forged in place")
	restore()
	u.Put(lib, evil)
	fails("an archive forged")
}

func TestInteropRattlerFromTwoChannelsWhileAnOwnerHasLapsed(t *testing.T) {
	t.Parallel()
	first, second := upstreamtest.New(t, func(o *publish.InitOptions) { o.Config.Lifetimes.Root.Duration = 10 * owner.DefaultLifetime }), upstreamtest.New(t)
	first.Installable("linux-64", "app", "1", "honest", `"depends":["lib"]`)
	first.Installable("linux-64", "lapsed", "1", "honest")
	first.Own("lapsed")
	second.Installable("linux-64", "lib", "1", "honest")
	second.Installable("linux-64", "lapsed", "9", "a squatter's")
	first.Advance(owner.DefaultLifetime + time.Hour)
	if _, err := upkeep.Renew(t.Context(), first.Publisher, false); !errors.Is(err, fault.Expired) {
		t.Fatalf("the owner has not lapsed: %v", err)
	}
	mounts := proxy.Mounts{
		"first":  publishtest.Must(proxy.New(proxy.Options{Channel: first.Remote()})),
		"second": publishtest.Must(proxy.New(proxy.Options{Channel: second.Remote()})),
	}
	defer mounts.Close()
	for hidden, refusal := range map[string]string{"repodata.json": "502", "repodata_shards": "__refused_by_tufshard"} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.URL.Path, hidden) {
				http.NotFound(w, r)
			} else {
				mounts.ServeHTTP(w, r)
			}
		}))
		defer server.Close()
		python, scratch, both := peerProgram(t, "TUFSHARD_TEST_PYTHON"), t.TempDir(), server.URL+"/first,"+server.URL+"/second"
		mustOutput(t, python, "testdata/install_rattler.py", scratch, "app", both)
		if got := mustReadFile(t, filepath.Join(scratch, "env", "lib.txt")); string(got) != "honest" {
			t.Errorf("installed %q", got)
		}
		if _, err := programOutput(t, python, "testdata/install_rattler.py", scratch, "lapsed", both); err == nil || !strings.Contains(err.Error(), refusal) {
			t.Errorf("without %s, the lapsed package gave %v", hidden, err)
		}
	}
}

func TestInteropRattlerAsTheProxysCommand(t *testing.T) {
	t.Parallel()
	u, scratch := upstreamtest.New(t), t.TempDir()
	u.Installable("linux-64", "app", "1", "honest")
	mustOutput(t, tufshard, "proxy", "--channel", u.URL, "--root", u.Config.RootFile(), "--cache", t.TempDir(), "--",
		peerProgram(t, "TUFSHARD_TEST_PYTHON"), "testdata/install_rattler.py", scratch, "app")
	if got := mustReadFile(t, filepath.Join(scratch, "env", "app.txt")); string(got) != "honest" {
		t.Errorf("installed %q", got)
	}
}
