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

// breakChain leaves a package a newest root with its anchor's keys, to which no chain leads.
func (w *world) breakChain(r *repo) {
	key := r.rootKey
	w.takeOver(r)
	r.rootKey = key
	w.rotate(r)
}

func TestANewClientStartsAtTheVouchedRoot(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	for range bundle.RecentRoots + 3 {
		w.rotate(app)
	}
	former := app.rootKey
	app.rootKey = newKey()
	check(app.SignRoot(app.listed(), w.in(365), former, app.rootKey))
	w.rotate(app)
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
	w.breakChain(&forged)
	_ = w.fails(fault.Verification, "not signed by the keys of root 1")
	w.advance(&lagging)
	w.succeeds(refresh)
}

func TestVouchingMovesNoClientThatHasState(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	w.succeeds()
	w.breakChain(w.packages["app"])
	w.vouch(w.packages["app"])
	_ = w.fails(fault.Verification, "not signed by the keys of root 1", refresh)
}

func TestVouchingMovesNoOwnedPackage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	w.breakChain(app)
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

// A thief of the bin's key can list an anchor that is not theirs, to a client that has not seen
// the claim or the revocation yet. The pin will not change, so nothing would restart that client.
func TestVouchingPlantsNoRootUnderAnotherKeysAnchor(t *testing.T) {
	t.Parallel()
	for name, endTheft := range map[string]func(*world){
		"a claim": func(w *world) { w.claim("app") },
		"a revocation": func(w *world) {
			w.binKey = newKey()
			w.delegation.Registrar = subrepo.Only(w.binKey.Public())
			for bin := range w.bins {
				w.signBin(bin, nil)
			}
			w.advance(w.top)
			w.register(w.packages["app"])
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, false)
			forged := *w.packages["app"]
			w.takeOver(&forged)
			w.vouch(&forged)
			_, _ = w.fetch()
			endTheft(w)
			_ = w.fails(fault.Verification, "not signed by the keys of root 1", refresh)
		})
	}
}

func TestVouchingLeadsToNoRootBeforeTheAnchor(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	app := w.packages["app"]
	revoked := *app
	app.freshKey, app.anchorIndex = newKey(), 1
	w.rotate(app)
	w.register(app)
	target := vouching(app)
	target.Custom = vouching(&revoked).Custom
	w.list(app.path.AnchorTarget(), target)
	w.advance(&revoked)
	_ = w.fails(fault.Verification, "timestamp refused")
}
