// Package release changes the records of packages. Begin at applyAll in edit.go.
//
// Each command ([Publish], [Retract], [Patch], [Submit], [Claim]) makes a change for
// each package that it concerns. A change is applied to the package's draft
// (draft.go), and the drafts that differ from what is published are signed.
// [Finish] then brings the rest of the tree up to date.
package release

import (
	"context"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// change is something to do to one package.
type change interface {
	packageName() string
	apply(context.Context, *draft) error
}

// drafts is the outcome of applying changes, before anything is signed.
type drafts struct {
	all []*draft
	// errs has an entry for each change. One that failed has left no trace.
	errs []error
}

// draftAll applies changes: in order for each name, and the names in parallel.
// extraOdd lists the oddly named files that the same input is about to add.
func draftAll(ctx context.Context, tx *txn.Tx, changes []change, extraOdd []ingest.OddFile) (drafts, error) {
	byName := map[string][]int{}
	for i, c := range changes {
		byName[c.packageName()] = append(byName[c.packageName()], i)
	}
	names := slices.Sorted(maps.Keys(byName))
	rows, err := tx.Ledger.PackageRepos(ctx, names...)
	if err != nil {
		return drafts{}, err
	}
	odd, err := tx.Ledger.OddFiles(ctx)
	if err != nil {
		return drafts{}, err
	}
	for _, file := range extraOdd {
		if key := (ledger.FileKey{Subdir: file.Subdir, FileName: file.FileName}); odd[key] == "" {
			odd[key] = file.Name
		}
	}
	result := drafts{all: make([]*draft, len(names)), errs: make([]error, len(changes))}
	return result, parallel.Each(ctx, txn.Workers(), names, func(_ context.Context, n int, name string) error {
		d := &draft{
			Tx: tx, name: name, row: rows[layout.Package(name)], odd: odd,
			edits: map[string]subdirEdit{}, archives: map[ledger.FileKey]ingest.Archive{}, moves: map[ledger.FileKey]bool{},
		}
		for _, i := range byName[d.name] {
			next := d.clone()
			err := changes[i].apply(ctx, next)
			if err == nil && next.changed() {
				err = next.checkSignable(ctx)
			}
			if err == nil && next.changed() && !d.changed() {
				err = tx.CheckNotAhead(ctx, layout.Package(d.name), d.row)
			}
			if result.errs[i] = err; err == nil {
				d = next
			}
		}
		result.all[n] = d
		return nil
	})
}

// applyAll applies all of the changes or none, and signs the packages that they alter.
func applyAll(ctx context.Context, tx *txn.Tx, action string, changes []change, extraOdd []ingest.OddFile) (Report, error) {
	drafted, err := draftAll(ctx, tx, changes, extraOdd)
	if err == nil {
		err = txn.JoinSome(drafted.errs)
	}
	if err != nil {
		return Report{}, err
	}
	report, err := signDrafts(ctx, tx, drafted.all)
	if err == nil && (len(report.Packages) > 0 || report.Archives > 0) {
		tx.Journal(action, report.summary())
	}
	return report, err
}

func signDrafts(ctx context.Context, tx *txn.Tx, all []*draft) (Report, error) {
	var report Report
	var changed []*draft
	var archives []ingest.Archive
	for _, d := range all {
		archives = slices.AppendSeq(archives, maps.Values(d.archives))
		// Invariant 5: only the packages whose records differ are signed.
		if !d.changed() {
			continue
		}
		changed = append(changed, d)
		report.Add(d.report)
		report.Packages = append(report.Packages, d.name)
		if d.row == nil {
			report.NewPackages++
		}
		for subdir := range d.edits {
			ensureSubdir(tx, subdir)
		}
	}
	report.Archives = len(archives)
	if tx.Mode == txn.Rehearsal {
		return report, nil
	}
	if err := parallel.Each(ctx, txn.Workers(), changed, func(_ context.Context, _ int, d *draft) error { return d.sign(ctx) }); err != nil {
		return Report{}, err
	}
	return report, writeArchives(ctx, tx, archives)
}

// ensureSubdir returns a subdir's state, and adds the subdir to the channel if it is new.
func ensureSubdir(tx *txn.Tx, name string) *ledger.Subdir {
	if tx.Channel.Subdirs[name] == nil {
		tx.Channel.Subdirs[name] = &ledger.Subdir{}
	}
	return tx.Channel.Subdirs[name]
}

func writeArchives(ctx context.Context, tx *txn.Tx, archives []ingest.Archive) error {
	if len(archives) == 0 {
		return nil
	}
	names, err := tx.Spool.Put(ctx, archives)
	if err != nil {
		return err
	}
	for i, archive := range archives {
		writeSpooled(tx, archive, names[i])
	}
	return nil
}

// writeSpooled owes the store an archive that the spool holds.
func writeSpooled(tx *txn.Tx, archive ingest.Archive, spooled string) {
	tx.Commit.Pending.Writes = append(tx.Commit.Pending.Writes,
		ledger.Write{Phase: int(txn.PhaseArchives), Path: layout.Archive(archive.Subdir, archive.FileName), Spooled: spooled})
}
