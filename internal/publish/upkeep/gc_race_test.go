package upkeep_test

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store"
)

const removedArchive = "linux-64/app-1-0.conda"

// stalledBucket calls stall after the guard, before it deletes the archive.
type stalledBucket struct {
	store.Store
	stall func() error
}

func (s stalledBucket) Delete(ctx context.Context, paths []string) error {
	if slices.Contains(paths, removedArchive) {
		if err := s.stall(); err != nil {
			return err
		}
	}
	return s.Store.Delete(ctx, paths)
}

// stalledFolder is the same with a folder's lock.
type stalledFolder struct{ stalledBucket }

func (s stalledFolder) DeleteIf(ctx context.Context, paths []string, guard func(context.Context) error) error {
	return s.Store.(store.GuardedDeleter).DeleteIf(ctx, paths, func(ctx context.Context) error {
		if err := guard(ctx); err != nil || !slices.Contains(paths, removedArchive) {
			return err
		}
		return s.stall()
	})
}

// withGarbage returns a channel that has removed an archive, and a way to publish that again.
func withGarbage(t *testing.T) (c *publishtest.Channel, again func(context.Context) error) {
	c = publishtest.New(t)
	batch := publishtest.Read(t, treetest.ArchiveOf(t, "app", "1", 10))
	treetest.Checked(release.Publish(t.Context(), c.Publisher, batch, release.AddOptions{}))(t)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "app"))(t)
	c.Advance(time.Hour)
	return c, func(ctx context.Context) error {
		// A publisher on another host does not share the ledger's lock file.
		treetest.Succeed(t, os.Remove(c.Config.Path(c.Config.Ledger)+".lock"))
		_, err := release.Publish(ctx, c.Publisher, batch, release.AddOptions{})
		return err
	}
}

func TestNothingComesBackBeforeALateDelete(t *testing.T) {
	for _, want := range []error{txn.ErrBeingDeleted, context.DeadlineExceeded} {
		c, again := withGarbage(t)
		patience := time.Minute
		stalled := stalledBucket{treetest.Store(t, c), func() error {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			if err := again(ctx); err == nil || patience == time.Minute && !errors.Is(err, want) {
				t.Errorf("publishing while a delete is on its way: %v, want %v", err, want)
			}
			return nil
		}}
		var tree store.Store = stalled
		if errors.Is(want, context.DeadlineExceeded) {
			tree, patience = stalledFolder{stalled}, 300*time.Millisecond
		}
		treetest.Checked(upkeep.GC(t.Context(), c.Open(tree), 0, false))(t)
		treetest.Succeed(t, again(t.Context()))
		if _, kept := treetest.Hashes(t, c)[removedArchive]; !kept {
			t.Error("the archive is gone")
		}
	}
}

func TestAnUnansweredDeleteHoldsItsFilesForAWhile(t *testing.T) {
	c, again := withGarbage(t)
	if _, err := upkeep.GC(t.Context(), c.Open(stalledBucket{c.Store, func() error { return os.ErrDeadlineExceeded }}), 0, false); err == nil {
		t.Fatal("gc has not failed")
	}
	c.Add(publishtest.NewRecord(treetest.Linux, "lib", "1"))
	if err := again(t.Context()); !errors.Is(err, txn.ErrBeingDeleted) {
		t.Errorf("at once: %v", err)
	}
	c.Advance(31 * time.Minute)
	treetest.Succeed(t, again(t.Context()))
}

func TestADeleteThatOutlastsItsNoteWarns(t *testing.T) {
	c, _ := withGarbage(t)
	treetest.Checked(upkeep.GC(t.Context(), c.Open(stalledBucket{c.Store, func() error { c.Advance(time.Hour); return nil }}), 0, false))(t)
	if warnings := strings.Join(c.Warnings(), "\n"); !strings.Contains(warnings, "audit --archives") {
		t.Errorf("the warnings are %s", warnings)
	}
}
