package release

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func hasPatches(ctx context.Context, p *txn.Publisher) (bool, error) {
	channel, err := p.Ledger.Channel(ctx)
	if err != nil {
		return false, err
	}
	return slices.ContainsFunc(slices.Collect(maps.Values(channel.Subdirs)), func(s *ledger.Subdir) bool { return !s.Patch.IsZero() }), nil
}

// Patch replaces the patch instructions of the given subdirs. They apply to
// the unpatched records, now and as more are published.
func Patch(ctx context.Context, p *txn.Publisher, bySubdir map[string]*patch.Instructions, dryRun bool) (Report, error) {
	return runCommand(ctx, p, dryRun, func(report *Report) (err error) {
		*report, err = patching{bySubdir: bySubdir, action: "patch"}.run(ctx, p, dryRun)
		return err
	})
}

// patching is a change of instructions, by Patch or by Undo.
type patching struct {
	bySubdir      map[string]*patch.Instructions
	action, about string
	undone        []int64
}

func (job patching) run(ctx context.Context, p *txn.Publisher, dryRun bool) (total Report, err error) {
	var patched []ledger.Edit
	err = p.Run(ctx, txn.Rehearsal, func(tx *txn.Tx) error {
		total, patched = Report{}, nil
		if _, err := setPatches(ctx, tx, job.bySubdir); err != nil {
			return err
		}
		for changes := range slices.Chunk(repatches(tx.Commit.Tasks[ledger.ApplyPatches], true), ledger.RepoPage) {
			report, err := (&command{rehearsed: &patched}).applyAll(ctx, tx, changes)
			if err != nil {
				return err
			}
			total.Add(report)
		}
		return nil
	})
	if err != nil || dryRun {
		return total, err
	}
	return total, p.Run(ctx, txn.Normal, func(tx *txn.Tx) error {
		edits, err := setPatches(ctx, tx, job.bySubdir)
		var subdirs []string
		for _, edit := range edits {
			subdirs = append(subdirs, edit.Subdir)
		}
		if len(edits) > 0 {
			tx.Journal(job.action, job.about+"new instructions for "+text.Few(subdirs), append(edits, patched...)...)
			tx.Commit.Undone = job.undone
		}
		return err
	})
}

// setPatches stores instructions, and leaves a task for each package that they may change.
func setPatches(ctx context.Context, tx *txn.Tx, bySubdir map[string]*patch.Instructions) (edits []ledger.Edit, err error) {
	odd, err := tx.Ledger.OddFiles(ctx)
	if err != nil {
		return nil, err
	}
	for _, subdir := range slices.Sorted(maps.Keys(bySubdir)) {
		if err := cmp.Or(layout.CheckSubdir(subdir), newRoom().takeSubdir(tx, subdir)); err != nil {
			return nil, fault.Input.Wrap(err)
		}
		instructions := bySubdir[subdir]
		var data []byte
		var file, current ledger.Blob
		if !instructions.Empty() {
			data = instructions.Marshal()
			file = ledger.BlobOf(data)
		}
		if len(data) > record.MaxIndexSize {
			return nil, fault.Input.Errorf("the instructions for %s take %d MiB, and clients refuse more than %d", subdir, len(data)>>20, record.MaxIndexSize>>20)
		}
		if state := tx.Channel.Subdirs[subdir]; state != nil {
			current = state.Patch
		}
		if file == current {
			if err := restorePatch(ctx, tx, subdir, data); err != nil {
				return nil, err
			}
			continue
		}
		names, err := namesAffected(ctx, tx, subdir, instructions, odd)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			tx.Leave(ledger.ApplyPatches, ledger.Item{Name: name, Subdir: subdir})
		}
		index.ReplaceCatalogFile(tx, layout.PatchTarget(subdir), current, file, data)
		state := ensureSubdir(tx, subdir)
		state.Patch, state.Stale = file, true
		tx.Tree.RememberInstructions(subdir, file, instructions)
		edits = append(edits, patchEdit(subdir, current, file))
	}
	return edits, nil
}

// restorePatch puts the current instructions back if the store has lost them.
func restorePatch(ctx context.Context, tx *txn.Tx, subdir string, data []byte) error {
	if data == nil {
		return nil
	}
	path := txn.PatchPath(subdir, ledger.BlobOf(data))
	intact, err := tx.Tree.Holds(ctx, path, data)
	if !intact {
		tx.Write(txn.PhaseContent, path, data)
	}
	return err
}

func namesAffected(ctx context.Context, tx *txn.Tx, subdir string, instructions *patch.Instructions, odd map[ledger.FileKey]string) ([]string, error) {
	names := map[string]bool{}
	old, err := tx.Tree.Instructions(ctx, subdir, tx.Channel.Subdirs[subdir])
	if txn.IsDamage(err) {
		// The old instructions are lost, but the ledger knows which shards they changed.
		err = tx.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			if name, _ := row.Path.PackageName(); !row.Shard(subdir).Source.IsZero() {
				names[name] = true
			}
			return nil
		})
	}
	for _, file := range patch.ChangedFiles(old, instructions) {
		if name, ok := layout.NameOfFile(file); ok {
			names[name] = true
		}
		if name := odd[ledger.FileKey{Subdir: subdir, FileName: file}]; name != "" {
			names[name] = true
		}
	}
	return slices.Sorted(maps.Keys(names)), err
}

// applyPatches signs anew the packages whose instructions have changed.
func applyPatches(ctx context.Context, p *txn.Publisher) error {
	return p.WorkOff(ctx, ledger.ApplyPatches, func(tx *txn.Tx, items []ledger.Item) error {
		_, err := (&command{action: "patch"}).applyAll(ctx, tx, repatches(items, false))
		return err
	})
}

// repatch makes a shard again from its source and the current instructions.
type repatch struct {
	ledger.Item
	warn bool
}

func repatches(items []ledger.Item, warn bool) []change {
	slices.SortStableFunc(items, func(a, b ledger.Item) int { return strings.Compare(a.Name, b.Name) })
	changes := make([]change, len(items))
	for i, item := range items {
		changes[i] = repatch{item, warn}
	}
	return changes
}

func (r repatch) packageName() string { return r.Name }

func (r repatch) apply(ctx context.Context, d *draft) error {
	if d.entry(r.Subdir).File.IsZero() {
		return nil
	}
	if d.row.Owned {
		if r.warn {
			d.Warnf("the patches for %s in %s do not apply: only its owner can change it", d.name, r.Subdir)
		}
		return nil
	}
	source, err := d.source(ctx, r.Subdir)
	if err != nil {
		return err
	}
	return d.setSource(ctx, r.Subdir, source)
}
