package txn

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// FinishEarlierWrites makes the writes that the last commit still owes, so that
// the store holds everything that the ledger names.
func (tx *Tx) FinishEarlierWrites(ctx context.Context) error {
	pending, err := tx.Ledger.Pending(ctx, tx.Channel.Revision)
	if err != nil || pending.Empty() {
		return err
	}
	if tx.Mode != Rehearsal {
		// A ledger from a backup may owe writes that the tree has long since left behind.
		if err := tx.CheckTree(ctx, reposWrittenBy(pending)...); err != nil {
			return tx.UnlessOvertaken(ctx, err)
		}
		return tx.Flush(ctx, pending)
	}
	tx.Tree.Unwritten = map[string][]byte{}
	for _, w := range pending.Writes {
		tx.Tree.Unwritten[w.Path] = w.Data
	}
	return nil
}

// Flush makes the writes of the channel's current revision. Any number of
// publishers may do so at once, since they all write the same bytes.
func (tx *Tx) Flush(ctx context.Context, pending *ledger.Pending) error {
	if pending.Empty() {
		return nil
	}
	// Invariant 4: the store replaces each file atomically, and only while this guard says
	// that the writes are still owed. So a stalled writer cannot take a file back.
	stillPending := func(ctx context.Context) error { return tx.Ledger.StillPending(ctx, tx.Channel.Revision) }
	err := tx.writeAndDelete(ctx, pending, stillPending)
	switch {
	case err != nil && errors.Is(stillPending(ctx), ledger.ErrStale):
		return nil // another publisher has finished them
	case errors.Is(err, store.ErrConflict):
		return TreeAheadError(err.Error())
	case err != nil:
		return fmt.Errorf("writing to the store: %w; nothing is lost, and running the command again finishes the job", err)
	}
	if err := tx.Ledger.ClearPending(ctx, tx.Channel.Revision); err != nil {
		return err
	}
	return tx.dropSpooled(ctx, spooledIn(pending))
}

func reposWrittenBy(pending *ledger.Pending) []layout.Repo {
	var paths []layout.Repo
	for _, w := range pending.Writes {
		if path, ok := layout.RepoOfFile(w.Path); ok && w.Path == path.Timestamp() {
			paths = append(paths, path)
		}
	}
	return paths
}

func spooledIn(pending *ledger.Pending) []string {
	var names []string
	for _, w := range pending.Writes {
		if w.Spooled != "" {
			names = append(names, w.Spooled)
		}
	}
	return names
}

// writeAndDelete makes the writes, and then the deletions.
//
// Invariant 3: each phase is durable before the next begins, so what is named
// is written before what names it. The order of deletion is upkeep's deletionRank.
func (tx *Tx) writeAndDelete(ctx context.Context, pending *ledger.Pending, guard func(context.Context) error) error {
	if err := tx.writeSpooled(ctx, pending, guard); err != nil {
		return err
	}
	phases := make([][]store.File, phaseCount)
	for _, w := range pending.Writes {
		if w.Phase < 0 || w.Phase >= len(phases) {
			return fmt.Errorf("the ledger owes a write of unknown phase %d; upgrade tufshard", w.Phase)
		}
		if w.Spooled == "" {
			phases[w.Phase] = append(phases[w.Phase], store.File{Path: w.Path, Data: w.Data, Replace: w.Replace || tx.Mode == Overruling})
		}
	}
	phases = slices.DeleteFunc(phases, func(files []store.File) bool { return len(files) == 0 })
	if err := tx.Store.Write(ctx, phases, guard); err != nil {
		return err
	}
	for _, group := range pending.Deletes {
		for paths := range slices.Chunk(group, 1000) {
			if err := tx.delete(ctx, paths, guard); err != nil {
				return err
			}
		}
	}
	return nil
}
