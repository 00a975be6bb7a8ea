package rekey_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// failEachWrite fails the first write of a change, then the second of another, and so on.
// Each time the channel must verify, and asking again must finish that change and begin no other.
func failEachWrite(w *world, counted layout.Repo, rootsPerChange int64, next func(n int) rekey.Request) {
	warm := w.newReader()
	for n := 1; ; n++ {
		request := next(n)
		before := w.rootVersion(counted)
		failing := storetest.FailAt(w.tree(), n)
		_, err := rekey.Change(w.t.Context(), w.Open(failing), request, w.ring())
		if failing.Failed() != errors.Is(err, storetest.ErrInjected) || !failing.Failed() && (err != nil || n == 1) {
			w.t.Fatalf("write %d: %v", n, err)
		}
		if !failing.Failed() {
			w.healthy(warm, "app", "lib")
			return
		}
		w.verifies(warm, fmt.Sprint("after write ", n, " failed"), "app")
		if len(w.status().Advice) == 0 {
			w.t.Errorf("write %d: status has no advice", n)
		}
		w.change(request)
		if got := w.rootVersion(counted) - before; got != rootsPerChange {
			w.t.Fatalf("write %d: %s has %d more roots, want %d", n, counted, got, rootsPerChange)
		}
	}
}

func TestAnInterruptedChangeVerifiesAndResumes(t *testing.T) {
	t.Parallel()
	always := func(request rekey.Request) func(int) rekey.Request {
		return func(int) rekey.Request { return request }
	}
	t.Run("offline keys", func(t *testing.T) {
		failEachWrite(newWorld(t), layout.Top, 1, always(rotation(false, "root", "targets")))
	})
	t.Run("secrets", func(t *testing.T) {
		failEachWrite(newWorld(t), app, 1, always(rotation(true, "content", "freshness", "registrar")))
	})
	t.Run("transfer", func(t *testing.T) {
		w := newWorld(t)
		w.owned("app")
		failEachWrite(w, app, 2, func(int) rekey.Request {
			_, first := w.newOwner("app")
			return transfer(first)
		})
	})
	t.Run("claim", func(t *testing.T) {
		w := newWorld(t)
		failEachWrite(w, app, 1, func(n int) rekey.Request {
			if n > 1 {
				w.change(rekey.Request{Release: []string{"app"}})
			}
			_, first := w.newOwner("app")
			return claim(first)
		})
	})
	t.Run("release", func(t *testing.T) {
		w := newWorld(t)
		failEachWrite(w, app, 2, func(int) rekey.Request {
			w.owned("app")
			return rekey.Request{Release: []string{"app"}}
		})
	})
}

// watched writes one file at a time, and calls a check after each.
type watched struct {
	store.Store
	backwards bool
	check     func(path string)
}

func (s watched) Write(ctx context.Context, stages [][]store.File, guard func(context.Context) error) error {
	for _, stage := range stages {
		if stage = slices.Clone(stage); s.backwards {
			slices.Reverse(stage)
		}
		for _, file := range stage {
			if err := s.Store.Write(ctx, [][]store.File{{file}}, guard); err != nil {
				return err
			}
			s.check(file.Path)
		}
	}
	return nil
}

// A stage's files land in any order, so this tries both ends first.
func TestClientsVerifyAfterEverySingleWrite(t *testing.T) {
	t.Parallel()
	for _, backwards := range []bool{false, true} {
		t.Run(fmt.Sprint("backwards=", backwards), func(t *testing.T) {
			w := newWorld(t)
			warm := w.newReader()
			w.Publisher = w.Open(watched{w.tree(), backwards, func(path string) { w.verifies(warm, "after "+path, "app") }})
			for _, role := range rekey.Roles {
				w.change(rotation(backwards, role))
			}
			w.change(rekey.Request{Bins: 4, Extend: true})
			alice := w.owned("app")
			check(w.submit(alice.read(alice.folder().Rotate(t.Context(), true, true, owner.NewKeys{}))))
			w.change(rotation(false, "freshness"))
			bob, first := w.newOwner("app")
			w.change(transfer(first))
			w.change(rotation(false, "freshness"))
			check(w.submit(bob.edit(owner.Edit{Handover: w.handover("app")})))
			w.change(rekey.Request{Release: []string{"app"}, Rotate: []string{"freshness"}})
			w.healthy(warm, "app", "lib")
		})
	}
}

func TestPublishingGoesOnDuringARotation(t *testing.T) {
	w := newWorld(t)
	warm, done := w.newReader(), make(chan error)
	other := &world{Channel: &publishtest.Channel{Publisher: w.Open(nil)}, t: t}
	go func() {
		var err error
		for i := range 6 {
			err = errors.Join(err, other.publish(record("app", fmt.Sprint(i+2)), record(fmt.Sprint("new", i), "1")))
		}
		done <- err
	}()
	w.change(rotation(false, "content", "freshness", "registrar"))
	w.change(rotation(true, "content", "freshness", "registrar"))
	check(<-done)
	w.healthy(warm, "app", "lib", "new0", "new3", "new5")
	warm.want("app", "1 2 3 4 5 6 7")
	for _, key := range must(rekey.ListKeys(t.Context(), w.Publisher, w.ring())) {
		if key.State == rekey.KeyFormer {
			t.Errorf("%d repos were left on the %s secret %s", key.Repos, key.Role, key.ID)
		}
	}
}

func TestARevocationOvertakesAnInterruptedRotation(t *testing.T) {
	w := newWorld(t)
	warm := w.newReader()
	_, err := rekey.Change(t.Context(), w.Open(storetest.FailAt(w.tree(), 2)), rotation(false, "registrar"), w.ring())
	wantError(t, err, storetest.ErrInjected, "")
	if left := w.status().Pending.Rotation; left == nil || left.ReposLeft != 3 {
		t.Fatalf("pending: %+v", left)
	}
	check(w.publish(record("app", "2"), record("new", "1")))
	w.verifies(warm, "half-way", "app", "new")
	w.lose("registrar")
	if outcome := w.change(rotation(true, "registrar")); outcome.Resumed || outcome.Repos != 4 {
		t.Errorf("got %+v", outcome)
	}
	w.healthy(warm, "app", "lib", "new")
}
