package client_test

// What broke the clients of real TUF repositories. Parallel processes
// (sigstore/sigstore-python#1403) are tested with the program, in cmd/tufshard.

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// fleetdm/fleet#22687
func TestRenewalAfterExpiryHealsClients(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		w.succeeds()
		w.now = w.in(400)
		_ = w.fails(fault.Expired, "root version 1 expired")
		for _, r := range w.packages {
			w.rotate(r)
		}
		for bin := range w.bins {
			w.signBin(bin, nil)
		}
		w.rotate(w.top)
		w.succeeds()
	})
}

// sigstore/cosign#1205
func TestExpiryNamesPackageRoleTimeAndClock(t *testing.T) {
	w := newWorld(t, false)
	w.now = w.in(8)
	w.advance(w.top)
	err := w.fails(fault.Expired, "package data:", specs("data"))
	for _, part := range []string{"timestamp", w.in(-1).UTC().Format(time.RFC3339), "local clock says " + w.now.UTC().Format(time.RFC3339)} {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q is missing from %v", part, err)
		}
	}
}

// cdn answers for path from an earlier state, unless asked to stand aside.
func (w *world) cdn(path string, earlier map[string][]byte) {
	w.handle(path, func(out http.ResponseWriter, r *http.Request) {
		if data, ok := earlier[path]; r.URL.RawQuery != "" && r.Header.Get("Cache-Control") == "no-cache" {
			w.serveFile(out, r)
		} else if ok {
			_, _ = out.Write(data)
		} else {
			http.NotFound(out, r)
		}
	})
}

// pingcap/tiup#1171 and #2728
func TestAnyOneFileMayBeStale(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		earlier := w.save()
		w.release("extra", linux)
		w.release("lib", linux, "extra")
		w.reanchor(w.packages["data"])
		w.top.freshKey = newKey()
		w.rotate(w.top)
		current := w.save()
		w.succeeds()
		for path, data := range current {
			if slices.Equal(data, earlier[path]) {
				continue
			}
			w.restore(current)
			w.cdn(path, earlier)
			w.succeeds()
			if _, err := w.fetch(func(r *run) { r.CacheDir = "" }); err != nil {
				t.Errorf("with a stale %s: %v", path, err)
			}
		}
	})
}

// sigstore/root-signing#171
func TestRotationBetweenTwoRequests(t *testing.T) {
	for _, level := range []string{"top", "lib"} {
		w := newWorld(t, true)
		r := w.packages[level]
		if r == nil {
			r = w.top
		}
		rotate := sync.OnceFunc(func() {
			r.freshKey = newKey()
			w.rotate(r)
		})
		w.handle(r.path.Role("root", 2), func(out http.ResponseWriter, request *http.Request) {
			rotate()
			w.serveFile(out, request)
		})
		w.succeeds()
	}
}

// awslabs/tough#294
func TestBucketThatSays403ForAbsentFiles(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		w.missing = http.StatusForbidden
		w.rotate(w.top)
		w.succeeds()
		w.restore(map[string][]byte{})
		_ = w.fails(fault.Unavailable, "HTTP 403")
	})
}

// php-tuf/php-tuf#385
func TestEachBinIsFetchedOnce(t *testing.T) {
	w := emptyWorld(t, false)
	names := strings.Split("abcdefghijklmnopqrstuvwxyz0123456789", "")
	for _, name := range names {
		w.release(name, linux)
	}
	w.succeeds(specs(names...), func(r *run) { r.CacheDir = "" })
	bins := matching(w.requests(), ".bin-")
	if len(bins) == 0 || len(slices.Compact(slices.Clone(bins))) != len(bins) {
		t.Errorf("got %q", bins)
	}
}

func TestParallelProcessSavesANewerVersion(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		w.succeeds()
		lib, old := w.packages["lib"], w.save()
		w.handle(w.entry(lib), func(out http.ResponseWriter, _ *http.Request) {
			w.handle(w.entry(lib), nil)
			w.advance(lib)
			must(w.fetch())
			_, _ = out.Write(old[w.entry(lib)])
		})
		w.succeeds()
		w.restore(old)
		_ = w.fails(fault.Verification, "rollback") // the slower one did not undo it
	})
}

func TestMirrors(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		mirror, old := newServer(t), w.save()
		mirrored := func(r *run) { r.channels[0].Mirrors, r.channels[0].Token = []string{mirror.url}, "secret" }
		mirror.before = func(r *http.Request) {
			if r.Header.Get("Authorization") != "" {
				t.Error("the mirror got the channel's token")
			}
		}
		w.release("lib", linux, "base")
		w.advance(w.top)
		mirror.restore(w.save())
		w.succeeds(mirrored)
		if made := mirror.requests(); len(made) > 0 {
			t.Errorf("an unneeded mirror got %q", made)
		}
		w.restore(old)
		w.succeeds(mirrored)
		w.restore(map[string][]byte{})
		w.cache = t.TempDir()
		w.succeeds(mirrored)
		mirror.restore(old)
		w.restore(old)
		_ = w.fails(fault.Verification, mirror.url, mirrored)
	})
}

func TestMirrorCannotUndoARevocationSeenInTheSameRun(t *testing.T) {
	w, mirror := newWorld(t, true), newServer(t)
	mirror.restore(w.save())
	w.top.freshKey = newKey()
	w.rotate(w.top)
	w.remove(layout.Top.Role("snapshot", w.top.Snapshot.Version))
	_ = w.fails(fault.Verification, "timestamp refused", func(r *run) {
		r.channels = []client.Channel{{URL: w.url, Root: w.root(), Mirrors: []string{mirror.url}}}
	})
}
