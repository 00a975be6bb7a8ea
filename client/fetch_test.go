package client_test

import (
	"encoding/json/v2"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

func TestClosure(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		w.release("base", linux, "app") // a cycle
		w.release("lib", "osx-64", "other")
		result := w.succeeds(specs("APP >=1", "app"))
		if got := namesIn(result); got != "app base data lib" || !slices.Equal(result.Absent, []string{"ghost"}) {
			t.Errorf("got %q, and absent %q", got, result.Absent)
		}
		if got := namesIn(w.succeeds(func(r *run) { r.NoDeps = true })); got != "app" {
			t.Errorf("without dependencies got %q", got)
		}
	})
}

func TestAbsentAndBadNames(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		w.release("mac", "osx-64")
		err := w.fails(fault.NotFound, "list of names lacks it", specs("app", "ghost", "mac"))
		if !errors.Is(err, client.ErrNotFound) || !strings.Contains(err.Error(), "it has records in osx-64") {
			t.Errorf("got %v", err)
		}
		for _, bad := range []string{"../top", "num*", "__glibc", "a b c d ["} {
			_ = w.fails(fault.Input, "", specs(bad))
		}
		_ = w.fails(fault.Input, "illegal subdir", func(r *run) { r.Subdir = "../x" })
	})
}

func TestErrorsNameEveryPackage(t *testing.T) {
	w := newWorld(t, false)
	w.put(w.shardFile("base", linux), []byte("x"))
	w.remove(w.shardFile("data", layout.Noarch))
	err := w.fails(fault.Verification, "package base:", specs("app", "nothing"))
	for _, part := range []string{"package data:", "package nothing:"} {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q is missing from %v", part, err)
		}
	}
	if first, ok := errors.AsType[*client.PackageError](err); !ok || first.Name != "base" {
		t.Errorf("the first PackageError is %v", first)
	}
}

func TestNamesThatAreSpecialElsewhere(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		names := []string{"nul", "con.a", "foo.", "top", "catalog", "root", "targets", "a", "a.state"}
		for _, name := range names {
			w.release(name, linux)
		}
		w.succeeds(specs(names...))
		if result := w.succeeds(specs(names...), offline); len(result.Packages) != len(names) {
			t.Errorf("got %q", namesIn(result))
		}
		eachCacheFile(w.cache, func(name string, _ []byte) {
			if stem, _, _ := strings.Cut(filepath.Base(name), "."); stem == "nul" || stem == "con" || strings.HasSuffix(name, ".") {
				t.Errorf("Windows cannot hold %s", name)
			}
		})
	})
}

func TestDescriptionIsChecked(t *testing.T) {
	w := newWorld(t, false)
	w.describe(role.Description{Format: 2, ID: w.id})
	if _, err := w.fetch(); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("a newer format gave %v", err)
	}
	w.describe(role.Description{Format: 1, ID: strings.Repeat("0", 32)})
	_ = w.fails(fault.Verification, "channel.json refused")
	w.describe(role.Description{Format: 1, ID: w.id, Subdirs: []string{"../x"}})
	_ = w.fails(fault.Verification, "illegal subdir")
}

func TestRequestsColdAndWarm(t *testing.T) {
	w := newWorld(t, false)
	w.hint("app", "lib", "base", "data")
	w.succeeds()
	cold := w.requests()
	// A fetch does not wait for the answer about a name that its bin lacks.
	for end := time.Now().Add(time.Minute); len(matching(cold, "ghost")) == 0 && time.Now().Before(end); time.Sleep(time.Millisecond) {
		cold = slices.Sorted(slices.Values(append(cold, w.requests()...)))
	}
	const names, shards = 5, 4 // with the absent one
	if len(cold) > 2*names+shards+3 || len(slices.Compact(slices.Clone(cold))) != len(cold) {
		t.Errorf("a cold fetch made %d requests: %q", len(cold), cold)
	}

	w.release("other", linux)
	w.change(func() { w.maxAge = 60 })
	w.succeeds()
	if warm := w.requests(); len(warm) != 5 || len(matching(warm, "304 ")) != 5 {
		t.Errorf("a warm fetch made %q", warm)
	}

	w.release("lib", linux, "base")
	w.now = w.now.Add(59 * time.Second)
	must(w.fetch())
	if fresh := w.requests(); len(fresh) > 0 {
		t.Errorf("within max-age it made %q", fresh)
	}
	w.succeeds(refresh)
	if bodies := matching(w.requests(), "200 "); len(bodies) != 2 {
		t.Errorf("one release downloaded %q", bodies)
	}
	w.release("lib", linux, "base")
	w.now = w.now.Add(61 * time.Second)
	w.succeeds()
}

// holdUntil lets no request for these paths be answered before all have been made.
func (w *world) holdUntil(paths ...string) {
	var mu sync.Mutex
	missing, all := slices.Clone(paths), make(chan struct{})
	hold := func(r *http.Request) {
		if !slices.Contains(paths, r.URL.Path[1:]) {
			return
		}
		mu.Lock()
		if i := slices.Index(missing, r.URL.Path[1:]); i >= 0 {
			if missing = slices.Delete(missing, i, i+1); len(missing) == 0 {
				close(all)
			}
		}
		mu.Unlock()
		select {
		case <-all:
		case <-time.After(5 * time.Second):
			w.t.Errorf("%s did not go out in one wave with %q", r.URL.Path, paths)
		}
	}
	w.change(func() { w.before = hold })
}

func TestWaves(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	bundle := func(name string) string { return layout.Package(name).Bundle() }
	w.hint("app", "lib", "base", "data")
	w.holdUntil(layout.Top.Bundle(), bundle("app"), layout.Package("app").Hints())
	w.succeeds()

	w.cache = t.TempDir()
	w.holdUntil(bundle("lib"), bundle("base"), bundle("data"), w.binFile("base"))
	w.succeeds()

	w.holdUntil(layout.Top.Bundle(), bundle("app"), bundle("lib"), bundle("base"), bundle("data"))
	w.succeeds()
}

func TestHintsDecideNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	many := []string{"other"}
	for i := range 3000 {
		many = append(many, fmt.Sprint("z", i))
	}
	w.hint("app", many...)
	w.put(layout.Package("other").Bundle(), []byte("forged"))
	if got, made := namesIn(w.succeeds()), len(w.requests()); got != "app base data lib" || made > 2048+16+20 {
		t.Errorf("got %q in %d requests", got, made)
	}
	for _, hostile := range []http.HandlerFunc{endless, trickle} {
		w.cache = t.TempDir()
		w.handle(layout.Package("app").Hints(), hostile)
		w.succeeds()
	}
}

func TestNewNameWithinMaxAge(t *testing.T) {
	w := newWorld(t, false)
	w.maxAge = 600
	w.succeeds()
	w.release("fresh", linux)
	w.succeeds(specs("fresh"))
}

func TestMaxAgeNeverOutlastsExpiry(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		w.maxAge = 365 * 86400
		w.succeeds()
		w.now = w.in(8)
		_ = w.fails(fault.Expired, "timestamp")
		for _, r := range w.packages {
			w.advance(r)
		}
		w.advance(w.top)
		w.succeeds()
	})
}

// withNoRequestTo fails a run that asks these servers anything. A token tells its requests from
// those of an earlier run, which did not wait for the answers about names that a bin lacks.
func withNoRequestTo(t *testing.T, worlds ...*world) func(*run) {
	for _, w := range worlds {
		w.change(func() {
			w.before = func(r *http.Request) {
				if r.Header.Get("Authorization") != "" {
					t.Errorf("it asked for %s", r.URL.Path)
				}
			}
		})
	}
	return func(r *run) {
		for i := range r.channels {
			r.channels[i].Token = "silent"
		}
	}
}

func TestOffline(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		_ = w.fails(fault.Unavailable, "without --offline", offline)
		w.succeeds()
		silent := withNoRequestTo(t, w)
		w.succeeds(offline, silent)
		_ = w.fails(fault.Unavailable, "package other", offline, specs("other"), silent)
		w.now = w.in(8)
		_ = w.fails(fault.Expired, "local clock", offline, silent)
	})
}

func TestMissingBundlesAreRemembered(t *testing.T) {
	w := newWorld(t, true)
	w.succeeds()
	w.requests()
	w.succeeds(specs("app"))
	w.register(w.packages["lib"])
	w.succeeds()
	if probes := matching(w.requests(), ".zst"); len(matching(probes, "tuf/")) > len(matching(probes, "ghost")) {
		t.Errorf("it probed again: %q", probes)
	}
	w.loose, w.now = false, w.in(2)
	w.advance(w.top)
	w.succeeds()
	if got := matching(w.requests(), "200 "+layout.Top.Bundle()); len(got) != 1 {
		t.Errorf("a day later it asked for the bundle %d times", len(got))
	}
	w.succeeds(offline)
}

func TestSeveralChannels(t *testing.T) {
	t.Parallel()
	forge, bio := newWorld(t, false), emptyWorld(t, false)
	bio.release("tool", linux, "lib")
	bio.release("base", linux, "other")
	forge.maxAge, bio.maxAge = 60, 60
	both := func(r *run) { r.channels, r.Specs = append(r.channels, forge.channel()), []string{"tool"} }
	result := bio.succeeds(both)
	if got := namesIn(result); got != "base base lib other tool" || result.Packages[0].Channel != bio.url {
		t.Errorf("got %q", got)
	}
	folders := must(result.WriteChannels(t.TempDir()))
	for i, want := range []int{2, 3} {
		var repodata struct {
			Conda map[string]struct{} `json:"packages.conda"`
		}
		check(json.Unmarshal(must(os.ReadFile(filepath.Join(folders[i], linux, "repodata.json"))), &repodata))
		if len(repodata.Conda) != want {
			t.Errorf("%s has %d records", folders[i], len(repodata.Conda))
		}
	}
	bio.succeeds(both, withNoRequestTo(t, forge, bio)) // within max-age
	_ = bio.fails(fault.Verification, "refused", func(r *run) { r.channels[0].Root = forge.root() })
}

func TestOutputFindsArchivesAndHidesCredentials(t *testing.T) {
	w := newWorld(t, false)
	withPassword := func(r *run) { r.channels[0].URL = strings.Replace(w.url, "//", "//me:hunter2@", 1) + "/?sig=hunter2" }
	out := t.TempDir()
	for base, want := range map[string]string{"": w.url + "/linux-64/", "https://files.example/c": "https://files.example/c/linux-64/"} {
		w.describe(role.Description{Format: 1, ID: w.id, BaseURL: base})
		must(w.succeeds(withPassword).WriteChannels(out))
		text := string(must(os.ReadFile(filepath.Join(out, linux, "repodata.json"))))
		if !strings.Contains(text, `"base_url":"`+want+`"`) || !strings.Contains(text, `"repodata_version":2`) {
			t.Errorf("base_url is not %s in %s", want, text)
		}
	}
	for _, dir := range []string{out, w.cache} {
		eachCacheFile(dir, func(name string, data []byte) {
			if strings.Contains(name+string(data), "hunter2") {
				t.Errorf("%s holds the password", name)
			}
		})
	}
	check(os.WriteFile(filepath.Join(out, layout.Index(linux)), nil, 0o644))
	if _, err := w.succeeds().WriteChannels(out); !errors.Is(err, client.ErrInput) {
		t.Errorf("writing into a channel gave %v", err)
	}
}

func TestChain(t *testing.T) {
	w := newWorld(t, false)
	w.rotate(w.packages["app"])
	var got []string
	for _, link := range w.succeeds().Packages[0].Chain() {
		got = append(got, fmt.Sprintf("%s:%s:%d", link.Role, link.Repo, len(link.KeyIDs)))
	}
	want := "root:top:1 timestamp:top:1 snapshot:top:1 targets:top:2 " + w.binOf("app") + ":top:1 anchor:packages/app:1 " +
		"root:packages/app:1 timestamp:packages/app:1 snapshot:packages/app:1 targets:packages/app:2"
	if strings.Join(got, " ") != want {
		t.Errorf("got %q", got)
	}
}
