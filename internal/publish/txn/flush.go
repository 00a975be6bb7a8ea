package publish

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// finishEarlierWrites makes the writes that the last commit still owes, so that
// the store holds everything that the ledger names.
func (s *step) finishEarlierWrites(ctx context.Context) error {
	pending, err := s.ledger.Pending(ctx, s.channel.Revision)
	if err != nil || pending.Empty() {
		return err
	}
	if s.mode != rehearsal {
		// A ledger from a backup may owe writes that the tree has long since left behind.
		if err := s.checkTree(ctx, reposWrittenBy(pending)...); err != nil {
			return s.unlessOvertaken(ctx, err)
		}
		return s.flush(ctx, pending)
	}
	s.unwritten = map[string][]byte{}
	for _, w := range pending.Writes {
		s.unwritten[w.Path] = w.Data
	}
	return nil
}

// flush makes the writes of the channel's current revision. Any number of
// publishers may do so at once, since they all write the same bytes.
func (s *step) flush(ctx context.Context, pending *ledger.Pending) error {
	if pending.Empty() {
		return nil
	}
	stillPending := func(ctx context.Context) error { return s.ledger.StillPending(ctx, s.channel.Revision) }
	err := s.writeAndDelete(ctx, pending, stillPending)
	switch {
	case err != nil && errors.Is(stillPending(ctx), ledger.ErrStale):
		return nil // another publisher has finished them
	case errors.Is(err, store.ErrConflict):
		return treeAheadError(err.Error())
	case err != nil:
		return fmt.Errorf("writing to the store: %w; nothing is lost, and running the command again finishes the job", err)
	}
	if err := s.ledger.ClearPending(ctx, s.channel.Revision); err != nil {
		return err
	}
	return s.spool.drop(ctx, spooledIn(pending))
}

// checkPendingNotAhead is for callers that go on to finish pending writes by overruling.
func (s *step) checkPendingNotAhead(ctx context.Context) error {
	pending, err := s.ledger.Pending(ctx, s.channel.Revision)
	if err != nil {
		return err
	}
	return s.checkTree(ctx, reposWrittenBy(pending)...)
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

func (s *step) writeAndDelete(ctx context.Context, pending *ledger.Pending, guard func(context.Context) error) error {
	local, release, err := s.spool.fetch(ctx, spooledIn(pending))
	if err != nil {
		return err
	}
	defer release()
	stages := make([][]store.File, stageCount)
	for _, w := range pending.Writes {
		if w.Stage < 0 || w.Stage >= len(stages) {
			return fmt.Errorf("the ledger owes a write of unknown stage %d; upgrade tufshard", w.Stage)
		}
		file := store.File{Path: w.Path, Data: w.Data, Replace: w.Replace || s.mode == overruling}
		if w.Spooled != "" {
			file = store.File{Path: w.Path, Source: local(w.Spooled), Link: true, Replace: true}
		}
		stages[w.Stage] = append(stages[w.Stage], file)
	}
	stages = slices.DeleteFunc(stages, func(files []store.File) bool { return len(files) == 0 })
	if err := s.store.Write(ctx, stages, guard); err != nil {
		return err
	}
	for _, group := range pending.Deletes {
		// A stalled publisher must not delete what has been published again since.
		for paths := range slices.Chunk(group, 1000) {
			if err := guard(ctx); err != nil {
				return err
			}
			if err := s.store.Delete(ctx, paths); err != nil {
				return err
			}
		}
	}
	return nil
}
