// Package release changes the records of packages. Begin at applyAll in edit.go.
//
// Each command ([Publish], [Retract], [Patch], [Submit], [Claim]) makes a change for
// each package that it concerns. A change is applied to the package's draft
// (draft.go), and the drafts that differ from what is published are signed, unless
// clients would refuse them (signable.go). The journal keeps enough (history.go) for [Undo].
// [Finish] then brings the rest of the tree up to date.
package release

import (
	"context"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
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
	// edits has, for each change, what it did to records.
	edits [][]ledger.Edit
}

// command is what the transactions of one command share.
type command struct {
	// action is its name in the journal, about begins its lines there, and entry is the first of them.
	action, about string
	entry         int64
	// strays are the oddly named files that it is about to add.
	strays []installable.File
	// room counts the new names of a rehearsal, which no commit counts.
	room *room
	// rehearsed collects a rehearsal's edits, if it is not nil.
	rehearsed *[]ledger.Edit
}

// run applies changes in a transaction of their own.
func (c *command) run(ctx context.Context, p *txn.Publisher, m txn.Mode, plan func(*txn.Tx) ([]change, error)) (report Report, err error) {
	var last *txn.Tx
	err = p.Run(ctx, m, func(tx *txn.Tx) error {
		changes, err := plan(tx)
		if last = tx; err == nil {
			report, err = c.applyAll(ctx, tx, changes)
		}
		return err
	})
	if err == nil && c.entry == 0 && len(last.Commit.Journal) > 0 {
		c.entry = last.Commit.Journal[0].ID
	}
	return report, err
}

// draftAll applies changes: in order for each name, and the names in parallel.
func (c *command) draftAll(ctx context.Context, tx *txn.Tx, changes []change) (drafts, error) {
	byName := map[string][]int{}
	for i, one := range changes {
		byName[one.packageName()] = append(byName[one.packageName()], i)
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
	strays := installable.Strays{}
	for key, name := range odd {
		strays.Add(installable.File{Subdir: key.Subdir, FileName: key.FileName, Name: name})
	}
	for _, file := range c.strays {
		strays.Add(file)
	}
	if c.room == nil || tx.Mode != txn.Rehearsal {
		c.room = newRoom()
	}
	result := drafts{all: make([]*draft, len(names)), errs: make([]error, len(changes)), edits: make([][]ledger.Edit, len(changes))}
	return result, parallel.Each(ctx, txn.Workers(), names, func(_ context.Context, n int, name string) error {
		d := &draft{
			Tx: tx, name: name, row: rows[layout.Package(name)], odd: odd, strays: strays, read: map[string]shard.Shard{},
			edits: map[string]subdirEdit{}, archives: map[ledger.FileKey]ingest.Archive{}, moves: map[ledger.FileKey]bool{},
			overwrites: map[ledger.FileKey]bool{}, sidecars: map[string][]byte{},
		}
		for _, i := range byName[d.name] {
			next := d.clone()
			err := changes[i].apply(ctx, next)
			if err == nil && next.changed() {
				err = next.checkSignable(ctx, c.room)
			}
			if err == nil && next.changed() && !d.changed() {
				err = tx.CheckNotAhead(ctx, layout.Package(d.name), d.row)
			}
			if err == nil && (tx.Mode != txn.Rehearsal || c.rehearsed != nil) {
				result.edits[i], err = next.editsSince(ctx, d)
			}
			if err == nil && tx.Mode != txn.Rehearsal {
				err = next.sendAhead(ctx, d, changes[i])
			}
			if result.errs[i] = err; err == nil {
				d = next
			}
		}
		result.all[n], d.read = d, nil
		return nil
	})
}

// applyAll applies all of the changes or none, and signs the packages that they alter.
func (c *command) applyAll(ctx context.Context, tx *txn.Tx, changes []change) (Report, error) {
	drafted, err := c.draftAll(ctx, tx, changes)
	if err == nil {
		err = txn.JoinSome(drafted.errs)
	}
	if err != nil {
		return Report{}, err
	}
	report, err := signDrafts(ctx, tx, drafted.all)
	edits := slices.Concat(drafted.edits...)
	if c.rehearsed != nil {
		*c.rehearsed = append(*c.rehearsed, edits...)
	} else if err == nil && (len(report.Packages) > 0 || report.Archives > 0) {
		tx.Journal(c.action, c.about+report.summary(), edits...)
		tx.Commit.Journal[len(tx.Commit.Journal)-1].PartOf = c.entry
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
	for _, d := range all {
		d.writeSidecars()
	}
	if err := keepOverwritten(ctx, tx, all); err != nil {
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
