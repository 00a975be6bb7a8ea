package client_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
)

// respelled needs no key: the signatures still hold.
func respelled(role subrepo.Role) subrepo.Role {
	role.Data = append(bytes.Clone(role.Data), '\n')
	return role
}

func TestRespelledTimestampDoesNotLockOutTheHonestOne(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		honest := w.save()
		for _, r := range []*repo{w.top, w.packages["lib"]} {
			shown := r.Repo
			shown.Timestamp = respelled(shown.Timestamp)
			w.write(r.path, shown, 0)
		}
		w.succeeds()
		w.restore(honest)
		w.succeeds()
	})
}

func TestRespelledRootDoesNotLockOutTheHonestOne(t *testing.T) {
	w := newWorld(t, false)
	lib := w.packages["lib"]
	w.rotate(lib)
	honest, shown := w.save(), lib.Repo
	shown.Roots = []subrepo.Role{lib.Roots[0], respelled(lib.Roots[1])}
	w.write(lib.path, shown, 0)
	w.succeeds()
	w.restore(honest)
	opened := must(channel.Open(channel.Options{Location: w.url, Root: w.root(), CacheDir: w.cache}))
	defer opened.Close()
	view := must(opened.Refresh(t.Context(), channel.Plan{}))
	repo := must(view.Package(t.Context(), "lib"))
	if _, err := view.Roots(t.Context(), repo); err != nil {
		t.Error(err)
	}
	shown.Roots[1] = resign(lib.Roots[1], func(r *role.Root) { r.Expires = r.Expires.Add(time.Hour) }, lib.rootKey)
	repo.Bundle = shown.Bundle()
	if _, err := view.Roots(t.Context(), repo); fault.ExitCode(err) != 3 {
		t.Errorf("another root of that version gave %v", err)
	}
}

func TestPackageFloorOutlivesTheSnapshot(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		lib := w.packages["lib"]
		old := lib.Targets
		w.release("lib", linux, "base")
		w.succeeds()
		lib.freshKey, lib.Targets = newKey(), old
		check(lib.SignRoot(lib.listed(), w.in(365), lib.rootKey))
		w.seal(lib)
		_ = w.fails(fault.Verification, "targets refused: version 1 is a rollback")
	})
}

func TestExpiredBinIsExpiredOffline(t *testing.T) {
	w := newWorld(t, false)
	w.putBin(w.binOf("lib"), must(w.topRepo().SignBin(w.binOf("lib"), w.bins[w.binOf("lib")], nil, w.in(1), w.binKey)))
	w.seal(w.top)
	w.succeeds()
	w.now = w.in(2)
	_ = w.fails(fault.Expired, w.binOf("lib"))
	_ = w.fails(fault.Expired, w.binOf("lib"), offline)
}

func shipped(root subrepo.Role) func(*run) { return func(r *run) { r.channels[0].Root = root.Data } }

func TestShippedRootInheritsFromEveryEarlierOne(t *testing.T) {
	t.Parallel()
	for ahead := range 2 {
		w := newWorld(t, false)
		for range 2 {
			w.rotate(w.top)
			w.succeeds(shipped(w.top.Roots[0]))
		}
		w.succeeds(shipped(w.top.Roots[1]))
		old := w.save()
		w.advance(w.top)
		w.succeeds(shipped(w.top.Roots[ahead]))
		w.restore(old)
		_ = w.fails(fault.Verification, "rollback", shipped(w.top.Roots[2]))
	}
}

func TestShippedRootDoesNotHideDamage(t *testing.T) {
	w := newWorld(t, false)
	w.rotate(w.top)
	w.succeeds()
	check(os.WriteFile(must(filepath.Glob(filepath.Join(w.cache, "*/*/*/trust")))[0], nil, 0o644))
	_, err := client.New(client.Options{CacheDir: w.cache}, client.Channel{URL: w.url, Root: w.top.Roots[1].Data})
	if fault.ExitCode(err) != 3 {
		t.Errorf("got %v", err)
	}
}

func TestSnapshotCannotDropABin(t *testing.T) {
	w := newWorld(t, false)
	w.succeeds()
	used := []string{w.delegation.Bins.For(layout.DescriptionTarget)}
	for _, name := range []string{"app", "lib", "base", "data", "ghost"} {
		used = append(used, w.binOf(name))
	}
	names := w.delegation.Bins.Names()
	unused := names[slices.IndexFunc(names, func(bin string) bool { return !slices.Contains(used, bin) })]
	w.seal(w.top)
	s := scene{world: w, repo: w.top}
	s.showSealed(func(r *subrepo.Repo) {
		r.Snapshot = resign(r.Snapshot, func(x *role.Snapshot) { delete(x.Meta, unused+".json") })
	})
	_ = w.fails(fault.Verification, "no longer lists")
}

func TestRequiredOwnedOutsideTheClosure(t *testing.T) {
	w := newWorld(t, false)
	_ = w.fails(fault.Verification, "no offline-signed targets.json lists it", func(r *run) { r.RequireOwned = []string{"other"} })
}

func TestTrustIsSavedBeforeAResultIsReturned(t *testing.T) {
	for _, ask := range []func(*client.Client, client.Request){
		func(c *client.Client, r client.Request) { must(c.Fetch(t.Context(), r)) },
		func(c *client.Client, r client.Request) { must(c.Resolve(t.Context(), r)) },
	} {
		w := newWorld(t, false)
		old := w.save()
		w.advance(w.packages["app"])
		c, request := w.open()
		ask(c, request)
		w.restore(old)
		_ = w.fails(fault.Verification, "rollback")
		check(c.Close())
	}
}

func TestRoleWithTooManyValues(t *testing.T) {
	w := newWorld(t, false)
	shown := w.top.Repo
	shown.Roots = []subrepo.Role{{Version: 1, Data: bytes.Repeat([]byte("["), 300_001)}}
	w.write(layout.Top, shown, 0)
	_ = w.fails(fault.Verification, "values allowed")
}
