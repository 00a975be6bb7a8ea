package txn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/store"
)

// A publisher can stall between its guard and its delete, while another finishes the
// job and publishes the file again. In a folder, the other waits for the lock. A bucket
// cannot refuse the late delete: the same bytes have the same ETag. So there each deleter
// leaves a note in the ledger before it asks the guard, and while that stands, no commit
// writes those paths. A note of one that never reports back lapses.
const (
	deleteTimeout = 5 * time.Minute
	// noteLasts adds the 15 minutes for which S3 honours a signed request, and room for clocks.
	noteLasts = 30 * time.Minute
)

// ErrBeingDeleted means that a file cannot be published again yet.
var ErrBeingDeleted = errors.New("may still be deleted by a gc that is running or was interrupted")

// BeingDeletedError is an ErrBeingDeleted that says what to do.
func BeingDeletedError(path string) error {
	return fmt.Errorf("%s %w; it can be published again within %.0f minutes", path, ErrBeingDeleted, noteLasts.Minutes())
}

func (tx *Tx) delete(ctx context.Context, paths []string, guard func(context.Context) error) error {
	if locking, ok := tx.Store.(store.GuardedDeleter); ok {
		return locking.DeleteIf(ctx, paths, guard)
	}
	limited, cancel := context.WithTimeout(ctx, deleteTimeout)
	defer cancel()
	// Roles are left out: gc's never come back, and a revocation must not wait to write over a thief's.
	noted := slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		return strings.HasPrefix(path, layout.TUFDir+"/") && !layout.ContentAddressed(path)
	})
	if len(noted) == 0 {
		if err := guard(ctx); err != nil {
			return err
		}
		return tx.Store.Delete(limited, paths)
	}
	until := tx.Clock().Add(noteLasts).UTC()
	note, err := tx.Ledger.BeginDeletion(ctx, noted, until)
	if err != nil {
		return err
	}
	if err := guard(ctx); err != nil {
		return errors.Join(err, tx.Ledger.EndDeletion(context.WithoutCancel(ctx), note, tx.Clock()))
	}
	err = tx.Store.Delete(limited, paths)
	if tx.Clock().After(until) {
		tx.Warnf("this process stalled for over %.0f minutes while it deleted files, and may have hit some that were published again; "+
			"run 'tufshard audit --archives'", noteLasts.Minutes())
	}
	if err != nil {
		return err // a request may still be on its way, so the note stands
	}
	return tx.Ledger.EndDeletion(ctx, note, tx.Clock())
}

// checkNoneBeingDeleted sees the note of every deleter that has passed its guard,
// since a transaction begins only once the earlier deletes are no longer owed.
func (tx *Tx) checkNoneBeingDeleted(ctx context.Context) error {
	if len(tx.Commit.Pending.Writes) == 0 {
		return nil
	}
	doomed, err := tx.Ledger.BeingDeleted(ctx, tx.Now)
	for _, w := range tx.Commit.Pending.Writes {
		if doomed[w.Path] {
			return BeingDeletedError(w.Path)
		}
	}
	return err
}
