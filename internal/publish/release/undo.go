package release

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// An undo of an undo is a redo, which counts as a change like any other.
const undoAction, redoAction = "undo", "redo"

// UndoOptions are the choices of Undo.
type UndoOptions struct {
	// Entry is a line of the journal. The default is the last change to records that is not undone.
	Entry  int64
	DryRun bool
}

// Undone says what Undo took back, or in a dry run would.
type Undone struct {
	Report
	// Entry is the first line of the change in the journal, with the edits of all its lines.
	Entry ledger.Entry
}

// Undo takes back all of one command, or of one change or stage of the queue, by
// signing new versions. If any of its files has changed since, nothing changes.
func Undo(ctx context.Context, p *txn.Publisher, options UndoOptions) (undone Undone, err error) {
	undone.Report, err = runCommand(ctx, p, options.DryRun, func(report *Report) (err error) {
		if undone.Entry, err = findChange(ctx, p.Ledger, options.Entry); err != nil {
			return err
		}
		action := undoAction
		if undone.Entry.Action == undoAction {
			action = redoAction
		}
		if slices.ContainsFunc(undone.Entry.Edits, func(e ledger.Edit) bool { return e.Name == "" }) {
			*report, err = undoPatches(ctx, p, action, undone.Entry, options.DryRun)
			return err
		}
		*report, err = revertAll(ctx, p, txn.Rehearsal, action, undone.Entry)
		if err == nil {
			err = CheckMaxRemove(p, report.Removed)
		}
		if err == nil && !options.DryRun {
			*report, err = revertAll(ctx, p, txn.Normal, action, undone.Entry)
		}
		return err
	})
	if err != nil && undone.Entry.ID != 0 {
		err = fmt.Errorf("cannot undo %d (%s): %w", undone.Entry.ID, undone.Entry.Action, err)
	}
	return undone, err
}

// findChange returns the edits that are left to undo.
func findChange(ctx context.Context, l *ledger.Ledger, id int64) (first ledger.Entry, err error) {
	if id == 0 {
		if id, err = l.LastEdited(ctx, undoAction); err != nil || id == 0 {
			return first, cmp.Or(err, fault.Input.Errorf("the journal has no change to records that is left to undo"))
		}
	}
	entries, err := l.EntriesOf(ctx, id)
	if err != nil || len(entries) == 0 {
		return first, cmp.Or(err, fault.Input.Errorf("the journal has no entry %d; see 'tufshard ledger journal'", id))
	}
	first = entries[0]
	for _, entry := range entries {
		edits, err := l.EditsOf(ctx, entry.ID)
		if err != nil {
			return first, err
		}
		first.Edits = append(first.Edits, edits...)
	}
	if len(first.Edits) == 0 {
		return first, fault.Input.Errorf("the journal has no change to records under it")
	}
	if first.Edits = slices.DeleteFunc(first.Edits, func(e ledger.Edit) bool { return e.Undone }); len(first.Edits) == 0 {
		return first, fault.Input.Errorf("it is undone already")
	}
	return first, nil
}

// revertAll keeps the edits of each package in one commit, and takes the last first.
func revertAll(ctx context.Context, p *txn.Publisher, m txn.Mode, action string, entry ledger.Entry) (total Report, err error) {
	byName := map[string][]ledger.Edit{}
	for _, edit := range slices.Backward(entry.Edits) {
		byName[edit.Name] = append(byName[edit.Name], edit)
	}
	c := command{action: action, about: fmt.Sprintf("entry %d: ", entry.ID)}
	err = txn.InPages(p, "undoing", slices.Sorted(maps.Keys(byName)), ledger.RepoPage, func(names []string) error {
		report, err := c.run(ctx, p, m, func(tx *txn.Tx) (changes []change, _ error) {
			for _, name := range names {
				for _, edit := range byName[name] {
					changes, tx.Commit.Undone = append(changes, reversal{edit}), append(tx.Commit.Undone, edit.ID)
				}
			}
			return changes, nil
		})
		total.Add(report)
		return err
	})
	return total, err
}

// reversal gives the files of an edit the state that they had before it.
type reversal struct{ ledger.Edit }

func (r reversal) packageName() string { return r.Name }

func (r reversal) apply(ctx context.Context, d *draft) error {
	if d.row != nil && d.row.Owned {
		return fault.Input.Errorf("%s is owned by its publisher, who must sign the way back with 'tufshard owner sign'; to undo an earlier change, give its ID", d.name)
	}
	source, err := d.source(ctx, r.Subdir)
	if err != nil {
		return err
	}
	states := statesOf(source)
	if !bytes.Equal(states.digest(r.Files), r.Digest) {
		return r.changedSince(ctx, d.Ledger)
	}
	former, err := r.formerRecords()
	if err != nil {
		return err
	}
	for _, f := range r.Files {
		if err := r.revert(ctx, d, f, states, former.records[f.File]); err != nil {
			return err
		}
	}
	return d.setSource(ctx, r.Subdir, shard.Shard{Records: slices.Collect(maps.Values(states.records)), Removed: slices.Sorted(maps.Keys(states.hidden))})
}

func (r reversal) formerRecords() (fileStates, error) {
	var dropped []string
	for _, f := range r.Files {
		if f.Drops() {
			dropped = append(dropped, f.File)
		}
	}
	switch {
	case len(dropped) == 0:
		return fileStates{}, nil
	case r.Former == nil:
		return fileStates{}, fault.Input.Errorf("gc has deleted the earlier records and archives of %s in %s; publish them again from a copy", text.Few(dropped), r.Subdir)
	}
	former, err := shard.Decode(r.Former)
	return statesOf(former), err
}

func (r reversal) revert(ctx context.Context, d *draft, f ledger.FileEdit, states fileStates, former shard.Record) error {
	key := ledger.FileKey{Subdir: r.Subdir, FileName: f.File}
	if states.hidden[f.File] = true; !f.WasHidden {
		delete(states.hidden, f.File)
	}
	switch f.What {
	case ledger.Added:
		delete(states.records, f.File)
		d.remove(r.Subdir, f.File)
		return nil
	case ledger.Deprecated:
		d.report.Undeprecated++
		return nil
	case ledger.Undeprecated:
		d.report.Deprecated++
		return nil
	case ledger.Removed:
		if err := d.claimFileName(ctx, key); err != nil {
			return err
		}
		d.report.Added++
	default:
		d.report.Replaced++
	}
	states.records[f.File] = former
	return d.restoreArchive(ctx, key, former)
}

// restoreArchive brings back an archive that was overwritten. One that was only removed is still in its place.
func (d *draft) restoreArchive(ctx context.Context, key ledger.FileKey, former shard.Record) error {
	delete(d.archives, key)
	sum, _ := former.SHA256()
	kept, err := d.Tree.Exists(ctx, layout.ReplacedArchive(key.Subdir, sum))
	if kept {
		d.archives[key] = ingest.Archive{Subdir: key.Subdir, FileName: key.FileName, SHA256: sum}
	}
	return err
}

// changedSince names the last entry that touched one of the files.
func (r reversal) changedSince(ctx context.Context, l *ledger.Ledger) error {
	const searched = 1000
	later, err := l.JournalOf(ctx, r.Name, searched)
	ours := map[string]bool{}
	for _, f := range r.Files {
		ours[f.File] = true
	}
	for _, entry := range later {
		for _, edit := range entry.Edits {
			i := slices.IndexFunc(edit.Files, func(f ledger.FileEdit) bool { return ours[f.File] && f.What != ledger.Patched })
			if i >= 0 && edit.ID > r.ID && edit.Subdir == r.Subdir && !edit.Undone && entry.Action != undoAction {
				return fault.Input.Errorf("%s/%s has been %s since, by %d; undo that first", r.Subdir, edit.Files[i].File, edit.Files[i].What, entry.ID)
			}
		}
	}
	return cmp.Or(err, fault.Input.Errorf("its files of %s in %s have changed since; see 'tufshard ledger journal --package %[1]s'", r.Name, r.Subdir))
}

// patchEdit notes that a subdir's instructions are replaced. The former ones stay in the tree until gc.
func patchEdit(subdir string, former, now ledger.Blob) ledger.Edit {
	edit := ledger.Edit{Subdir: subdir, Digest: now.SHA256[:], Files: []ledger.FileEdit{{File: path.Base(layout.PatchTarget(subdir)), What: ledger.Added}}}
	if !former.IsZero() {
		edit.Files[0].What, edit.Former = ledger.Replaced, binary.AppendVarint(former.SHA256[:], former.Size)
	}
	return edit
}

func undoPatches(ctx context.Context, p *txn.Publisher, action string, entry ledger.Entry, dryRun bool) (Report, error) {
	tx, err := p.Read(ctx)
	if err != nil {
		return Report{}, err
	}
	job := patching{bySubdir: map[string]*patch.Instructions{}, action: action, about: fmt.Sprintf("entry %d: ", entry.ID)}
	for _, edit := range entry.Edits {
		if job.undone = append(job.undone, edit.ID); edit.Name != "" {
			continue
		}
		var former ledger.Subdir
		switch current := tx.Channel.Subdirs[edit.Subdir]; {
		case current == nil || !bytes.Equal(current.Patch.SHA256[:], edit.Digest):
			return Report{}, fault.Input.Errorf("the patches of %s have changed since; undo that first", edit.Subdir)
		case edit.Former != nil:
			former.Patch.SHA256 = [32]byte(edit.Former)
			former.Patch.Size, _ = binary.Varint(edit.Former[sha256.Size:])
		case edit.Files[0].Drops():
			return Report{}, fault.Input.Errorf("gc has deleted the earlier patch instructions of %s; give them to 'tufshard patch' again", edit.Subdir)
		}
		if job.bySubdir[edit.Subdir], err = tx.Tree.Instructions(ctx, edit.Subdir, &former); err != nil {
			return Report{}, err
		}
	}
	return job.run(ctx, p, dryRun)
}
