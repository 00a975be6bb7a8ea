package client_test

import (
	"testing"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
)

func vouching(r *repo) subrepo.Target {
	target := subrepo.NewTarget(r.anchor())
	target.Custom = must(role.EncodeCustom(role.AnchorCustom{Newest: digest.Hex(r.Root().Data)}))
	return target
}

func (w *world) vouch(r *repo) { w.list(r.path.AnchorTarget(), vouching(r)) }

// takeOver gives a package a root that the one before has not signed.
func (w *world) takeOver(r *repo) {
	r.rootKey, r.freshKey = newKey(), newKey()
	w.rotate(r)
}

func TestANewClientStartsAtTheVouchedRoot(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	for range bundle.RecentRoots + 3 {
		w.rotate(app)
	}
	w.vouch(app)
	w.rotate(app) // the bin may lag
	for range 2 {
		w.requests()
		w.succeeds(refresh)
		if roots := matching(w.requests(), ".root.json"); len(roots) > 0 {
			t.Errorf("asked for %v", roots)
		}
	}
}

func TestTheVouchedRootIsRemembered(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	former := *app
	app.freshKey = newKey()
	w.rotate(app)
	w.vouch(app)
	w.succeeds()
	for range 5 {
		w.advance(&former)
	}
	_ = w.fails(fault.Verification, "timestamp refused", refresh)
}

func TestABundleWithoutTheVouchedRootIsFollowedFromTheAnchor(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	lagging, forged := *app, *app
	w.rotate(app)
	w.vouch(app)
	w.takeOver(&forged)
	_ = w.fails(fault.Verification, "not signed by the keys of root 1")
	w.advance(&lagging)
	w.succeeds(refresh)
}

func TestVouchingMovesNoClientThatHasState(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	w.succeeds()
	w.takeOver(w.packages["app"])
	w.vouch(w.packages["app"])
	_ = w.fails(fault.Verification, "not signed by the keys of root 1", refresh)
}

func TestVouchingMovesNoOwnedPackage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	w.takeOver(app)
	w.vouch(app)
	w.delegation.Owned[app.path.AnchorTarget()] = vouching(app)
	w.advance(w.top)
	_ = w.fails(fault.Verification, "not signed by the keys of root 1")
}

func TestAVouchedRootMustBeThePackagesOwn(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	app.Name += "-other"
	w.rotate(app)
	w.vouch(app)
	_ = w.fails(fault.Verification, "root refused: it belongs to")
}
