package client_test

import (
	"bytes"
	"net/http"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
)

func TestGuards(t *testing.T) {
	t.Parallel()
	for text, c := range map[string]struct {
		loose bool
		kind  fault.Kind
		mount func(s scene)
	}{
		"version 3 does not follow version 1": {true, fault.Verification, func(s scene) {
			s.rotate(s.repo)
			s.rotate(s.repo)
			s.put(s.repo.path.Role("root", 2), s.repo.Roots[2].Data)
		}},
		"not in rising order": {false, fault.Verification, func(s scene) {
			s.rotate(s.repo)
			s.show(func(r *subrepo.Repo) { r.Roots = []subrepo.Role{r.Roots[0], r.Roots[1], r.Roots[0]} })
		}},
		"timestamp refused: it is longer than": {false, fault.Verification, func(s scene) {
			s.show(func(r *subrepo.Repo) {
				r.Timestamp.Data = append(bytes.Repeat([]byte(" "), trust.MaxTimestampSize), r.Timestamp.Data...)
			})
		}},
		"outside the limits": {true, fault.Verification, func(s scene) {
			s.show(func(r *subrepo.Repo) {
				r.Timestamp = resign(r.Timestamp, func(x *role.Timestamp) { x.Meta["snapshot.json"].Length = trust.MaxRoleSize + 1 }, s.repo.freshKey)
			})
		}},
		"its anchor has no SHA-256 or is too long": {true, fault.Verification, func(s scene) {
			s.list(s.repo.path.AnchorTarget(), subrepo.Target{Length: trust.MaxRootSize + 1})
		}},
		"too many redirects": {false, fault.Unavailable, func(s scene) {
			s.handle(layout.Top.Bundle(), func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, r.URL.Path, http.StatusFound) })
		}},
	} {
		t.Run(text, func(t *testing.T) {
			w := newWorld(t, c.loose)
			c.mount(scene{world: w, repo: w.packages["lib"]})
			_ = w.fails(c.kind, text)
		})
	}
}

func TestAnchorMustNameItsOwnRepo(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		lib := w.packages["lib"]
		lib.Roots[0] = resign(lib.Roots[0], func(r *role.Root) { r.UnrecognizedFields[role.RepoField] = w.packages["other"].Name }, lib.rootKey)
		w.write(lib.path, lib.Repo, 0)
		w.register(lib)
		_ = w.fails(fault.Verification, "root refused: it belongs to")
	})
}

func TestShippedRootInheritsNothingFromAStranger(t *testing.T) {
	w := newWorld(t, false)
	honest, files := w.top, w.save()
	w.top = w.newRepo(layout.Top) // the same channel ID
	w.rotate(w.top)
	w.succeeds()
	_ = w.fails(fault.Verification, "refused", shipped(honest.Roots[0]))
	w.top = honest
	w.restore(files)
	w.succeeds()
}
