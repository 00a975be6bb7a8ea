package client_test

import (
	"bytes"
	"context"
	"encoding/json/jsontext"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func TestReplacedAnchor(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		lib := w.packages["lib"]
		w.succeeds()
		old, oldTop := lib.Repo, w.top.Repo
		w.reanchor(lib)
		var notices []string
		listen := func(r *run) { r.Notify = func(message string) { notices = append(notices, message) } }
		if !w.succeeds(listen).Packages[3].AnchorReplaced || w.succeeds(listen).Packages[3].AnchorReplaced {
			t.Error("the replacement must be reported exactly once")
		}
		if len(notices) != 1 || !strings.Contains(notices[0], "packages/lib") {
			t.Errorf("notices: %q", notices)
		}
		w.write(lib.path, old, 0)
		_ = w.fails(fault.Verification, "package lib")
		w.write(layout.Top, oldTop, 0)
		_ = w.fails(fault.Verification, "rollback")
	})
}

func TestAnchorMovesWhileTheTopLevelIsCached(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		w.maxAge = 600
		w.succeeds(specs("data"))
		w.reanchor(w.packages["data"])
		w.succeeds(specs("data"), refresh)
		w.succeeds()
		w.reanchor(w.packages["lib"])
		for _, name := range must(filepath.Glob(filepath.Join(w.cache, "*/*/*/http/packages-lib.*"))) {
			check(os.Remove(name))
		}
		w.succeeds()
	})
}

func TestAlteredAnchor(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		lib := w.packages["lib"]
		shown := lib.Repo
		shown.Roots = []subrepo.Role{altered(lib.Roots[0])}
		w.write(lib.path, shown, 0)
		if w.loose {
			w.put(lib.path.Anchor(subrepo.NewTarget(lib.anchor()).SHA256), shown.Roots[0].Data)
		}
		_ = w.fails(fault.Verification, "anchor")
	})
}

func TestLongRootChain(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		for range 20 {
			w.rotate(w.top)
			w.rotate(w.packages["lib"])
		}
		if complete := w.save(); !w.loose {
			w.remove(layout.Top.Role("root", 3))
			_ = w.fails(fault.Unavailable, "3.root.json")
			w.restore(complete)
		}
		w.succeeds()
	})
}

// The freshness key changes, so that TUF alone would forget every version.
func TestFloorsOutliveTheSnapshot(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		bin := w.binOf("lib")
		oldTargets, oldBin := w.top.Targets, w.bins[bin]
		w.claim("app")
		w.reanchor(w.packages["lib"])
		w.succeeds()
		newTargets, newBin := w.top.Targets, w.bins[bin]
		replay := func(targets, role subrepo.Role) {
			w.top.freshKey, w.top.Targets, w.top.Snapshot.Data, w.bins[bin] = newKey(), targets, nil, role
			check(w.top.SignRoot(w.top.listed(), w.in(365), w.top.rootKey))
			w.seal(w.top)
		}
		replay(oldTargets, newBin)
		_ = w.fails(fault.Verification, "targets refused: version 1 is a rollback")
		replay(newTargets, oldBin)
		_ = w.fails(fault.Verification, bin+" refused: version")

		// Only new keys for the role itself let its version go down.
		w.binKey = newKey()
		w.delegation.Registrar = subrepo.Only(w.binKey.Public())
		w.bins[bin] = newBin
		for name, bin := range w.bins {
			w.putBin(name, resign(bin, func(x *role.Targets) { x.Version = 1 }, w.binKey))
		}
		w.top.targetsKeys, w.top.Targets = []*keys.Signer{newKey(), newKey()}, subrepo.Role{}
		w.top.freshKey, w.top.Snapshot.Data = newKey(), nil
		w.rotate(w.top)
		w.succeeds()
	})
}

func TestRequireOwned(t *testing.T) {
	w := newWorld(t, false)
	require := func(r *run) { r.RequireOwned = []string{"lib"} }
	_ = w.fails(fault.Verification, "must be owned", require)
	w.claim("lib")
	thief := w.newRepo(layout.Package("lib"))
	w.register(thief) // the bin loses to targets.json
	if lib := w.succeeds(require).Packages[3]; !lib.Owned {
		t.Errorf("%s is not owned", lib.Name)
	}
	squatter := newWorld(t, false)
	_ = w.fails(fault.Verification, "only by an online key", require, func(r *run) { r.channels = append(r.channels, squatter.channel()) })
}

func TestOneTimestampVersionWithTwoContents(t *testing.T) {
	w := newWorld(t, false)
	w.succeeds()
	w.packages["lib"].Timestamp.Version--
	w.release("lib", linux)
	_ = w.fails(fault.Verification, "differs from the trusted file")
}

func TestDamageToAnyCacheFile(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		w.maxAge = 600
		w.rotate(w.top)
		w.succeeds(specs("data"))
		eachCacheFile(w.cache, func(name string, sound []byte) {
			if len(sound) == 0 {
				return
			}
			flipped := bytes.Clone(sound)
			flipped[len(sound)/2] ^= 1
			for _, damaged := range [][]byte{flipped, sound[:len(sound)/2], {}, nil} {
				if check(os.WriteFile(name, damaged, 0o644)); damaged == nil {
					check(os.Remove(name))
				}
				if filepath.Base(name) == "trust" {
					_ = w.fails(fault.Verification, "tufshard cache reset", specs("data"))
					continue
				}
				w.succeeds(specs("data"))
				w.succeeds(specs("data"), offline)
			}
			check(os.WriteFile(name, sound, 0o644))
		})
	})
}

// revokeAndReplay lets the client see a revocation, then serves the channel from before it.
func (w *world) revokeAndReplay(r *repo) (revoked map[string][]byte) {
	before := w.save()
	r.freshKey = newKey()
	w.rotate(r)
	w.succeeds()
	revoked = w.save()
	w.restore(before)
	return revoked
}

func TestOnlyResetBringsBackAnOlderRoot(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		for _, r := range []*repo{w.packages["lib"], w.top} {
			revoked := w.revokeAndReplay(r)
			eachCacheFile(w.cache, func(name string, _ []byte) {
				if !strings.HasPrefix(filepath.Base(name), "trust") {
					check(os.Remove(name))
				}
			})
			_ = w.fails(fault.Verification, "timestamp refused")
			must(cache.At(w.cache).Reset(w.id))
			w.succeeds()
			w.restore(revoked)
		}
	})
}

func TestTrustSurvivesAnotherSpellingOfTheRoot(t *testing.T) {
	w := newWorld(t, false)
	w.revokeAndReplay(w.top)
	pretty := jsontext.Value(bytes.Clone(w.root()))
	check(pretty.Indent())
	_ = w.fails(fault.Verification, "timestamp refused", func(r *run) { r.channels[0].Root = pretty })
}

func TestTrustSurvivesShippingALaterRoot(t *testing.T) {
	w := newWorld(t, false)
	w.rotate(w.top)
	w.revokeAndReplay(w.top)
	_ = w.fails(fault.Verification, "timestamp refused", func(r *run) { r.channels[0].Root = w.top.Roots[1].Data })
}

func TestAnotherRootCannotPoisonAChannel(t *testing.T) {
	w := newWorld(t, false)
	w.succeeds()
	honest, files := w.top, w.save()
	w.top = w.newRepo(layout.Top) // the same channel ID
	for range 9 {
		w.rotate(w.top)
	}
	w.succeeds()
	_ = w.fails(fault.Verification, "refused", func(r *run) { r.channels[0].Root = honest.Roots[0].Data })
	w.top = honest
	w.restore(files)
	w.succeeds()
}

func TestShippedRootIsChecked(t *testing.T) {
	w := newWorld(t, false)
	for want, root := range map[fault.Kind][]byte{fault.Verification: altered(w.top.Roots[0]).Data, fault.Input: w.packages["lib"].anchor()} {
		if _, err := client.New(client.Options{}, client.Channel{URL: w.url, Root: root}); fault.ExitCode(err) != int(want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestLongLivedClientWithoutACache(t *testing.T) {
	w := newWorld(t, false)
	c, request := w.open(func(r *run) { r.CacheDir = "" })
	defer c.Close()
	exit := func() string {
		_, err := c.Fetch(t.Context(), request)
		return fmt.Sprint(fault.ExitCode(err))
	}
	old, exits := w.save(), exit()
	w.release("lib", linux)
	exits += exit()
	w.restore(old)
	exits += exit()
	w.now = w.in(8)
	if exits += exit(); exits != "0034" {
		t.Errorf("fresh, newer, older and expired gave exits %s", exits)
	}
}

func TestGarbageCollection(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world) {
		w.succeeds()
		superseded := filepath.Join(w.cache, "v1", "content", strings.TrimSuffix(filepath.Base(w.shardFile("lib", linux)), ".msgpack.zst"))
		w.release("lib", linux, "base")
		w.succeeds()
		if removed := must(cache.At(w.cache).Collect(w.in(6), cache.Grace)); removed.Files > 0 {
			t.Errorf("within a week it removed %v", removed)
		}
		must(os.Stat(superseded))
		present := w.now
		w.now = w.in(8)
		_ = w.fails(fault.Expired, "", offline) // any run collects when that is due
		if _, err := os.Stat(superseded); err == nil {
			t.Error("the superseded shard is still there")
		}
		must(cache.At(w.cache).Collect(w.in(100), cache.Grace))
		w.now = present
		w.succeeds(offline)
	})
}

func TestOutdatedViewCannotMoveAnAnchorBack(t *testing.T) {
	w := newWorld(t, false)
	opened := must(channel.Open(channel.Options{Location: w.url, Root: w.root()}))
	defer opened.Close()
	outdated, lib := must(opened.Refresh(t.Context(), channel.Plan{})), w.packages["lib"]
	must(outdated.Names(t.Context()))
	old := lib.Repo
	w.reanchor(lib)
	w.rotate(lib)
	current := must(opened.Refresh(t.Context(), channel.Plan{}))
	if roots := must(current.Roots(t.Context(), must(current.Package(t.Context(), "lib")))); len(roots) != 2 || roots[0].Version != 2 {
		t.Errorf("got %d roots from version %d", len(roots), roots[0].Version)
	}
	w.write(lib.path, old, 0)
	if _, err := outdated.Package(t.Context(), "lib"); fault.ExitCode(err) != 3 {
		t.Errorf("the revoked keys gave %v", err)
	}
}

func TestEndlessRootChain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, true)
	for range trust.MaxNewRoots + 1 {
		check(w.top.SignRoot(w.top.listed(), w.in(365), w.top.rootKey))
	}
	w.advance(w.top)
	source := rootsOf(w.save())
	if _, err := trust.Refresh(t.Context(), source.Fetch, trust.Config{Name: w.top.Name, Root: w.root()}); fault.ExitCode(err) != 3 {
		t.Errorf("got %v", err)
	}
}

type rootsOf map[string][]byte

func (r rootsOf) Fetch(_ context.Context, file trust.File, accept func([]byte) error) error {
	if raw, ok := r[layout.Top.Dir()+"/"+file.Name()]; ok {
		return accept(raw)
	}
	return trust.ErrEndOfChain
}

func TestSignedLengthHasACeiling(t *testing.T) {
	w := newWorld(t, false)
	lib := w.packages["lib"]
	target := lib.shards[layout.ShardTarget(linux)]
	for length, text := range map[int64]string{65 << 20: "a length of at most", 1 << 50: "the closure's shards"} {
		target.Length = length
		lib.shards[layout.ShardTarget(linux)] = target
		w.advance(lib)
		_ = w.fails(fault.Verification, text)
	}
}
