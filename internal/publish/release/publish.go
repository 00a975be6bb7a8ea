package release

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"path"
	"path/filepath"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// AddOptions are the choices of Publish.
type AddOptions struct {
	// Sync removes, from the input's subdirs, the records that it lacks.
	Sync bool
	// Replace allows a published file name to get other contents.
	Replace bool
	DryRun  bool
	// AskFirst fails with a [MuchRemoved], where that applies.
	AskFirst bool
}

// Publish adds an input to the channel. If any of it is refused, nothing changes.
func Publish(ctx context.Context, p *txn.Publisher, batch *ingest.Batch, options AddOptions) (Report, error) {
	run := publishRun{Publisher: p, batch: batch, AddOptions: options, command: &command{action: "publish", strays: batch.OddFiles}}
	if options.Sync {
		run.sync, run.spared = map[string]bool{}, map[string]bool{}
		for subdir := range batch.Subdirs {
			run.sync[subdir] = true
		}
		for _, problem := range batch.Skipped {
			run.spared[problem.Record], run.spared[filepath.Base(problem.File)] = true, true
		}
	}
	for subdir, given := range batch.Subdirs {
		if given.BaseURL != "" && given.BaseURL != layout.ArchiveBaseURL(p.Config.BaseURL, subdir) {
			p.Warnf("the input's base_url for %s, %s, is not carried over; set base_url in the config if the archives stay there", subdir, given.BaseURL)
		}
	}
	if err := sendLargeAhead(ctx, p, batch, options); err != nil {
		return Report{}, err
	}
	return runCommand(ctx, p, options.DryRun, func(report *Report) (err error) {
		*report, err = run.all(ctx)
		return err
	})
}

type publishRun struct {
	*txn.Publisher
	AddOptions
	command      *command
	batch        *ingest.Batch
	sync, spared map[string]bool
}

// all rehearses first, because a large input takes several commits and a
// refusal must come before the first.
func (r publishRun) all(ctx context.Context) (Report, error) {
	known, err := r.Ledger.Packages(ctx)
	if err != nil {
		return Report{}, err
	}
	patched, err := hasPatches(ctx, r.Publisher)
	if err != nil {
		return Report{}, err
	}
	if !r.DryRun && known == 0 && !patched && r.surelyFits(ctx) {
		return r.pass(ctx, txn.Normal, nil)
	}
	wanted := map[string]bool{}
	report, err := r.pass(ctx, txn.Rehearsal, wanted)
	if err == nil {
		err = cmp.Or(r.checkBlankListings(report), checkRemoval(ctx, r.Publisher, report, r.AskFirst && !r.DryRun))
	}
	if err != nil || r.DryRun {
		return report, err
	}
	if len(wanted) == 0 {
		return r.commit(ctx, txn.Normal, nil)
	}
	return r.pass(ctx, txn.Normal, wanted)
}

// surelyFits reports whether an empty channel can take the input without a rehearsal.
func (r publishRun) surelyFits(ctx context.Context) bool {
	tx, err := r.Read(ctx)
	room := newRoom()
	for name := range r.batch.Names {
		if err != nil {
			break
		}
		err = room.takeName(ctx, tx, name)
	}
	return err == nil && len(r.batch.OddFiles) == 0 && r.batch.LargestShard <= record.MaxShardFile/2
}

// checkBlankListings keeps a failed download from being read as "no packages".
func (r publishRun) checkBlankListings(rehearsed Report) error {
	for _, file := range rehearsed.Files {
		if blank := r.batch.Subdirs[path.Dir(file)].Blank; blank != "" {
			return fault.Input.Errorf("%s is empty, as after a failed download, and --sync would remove records such as %s; "+
				"fetch it again, or write {} into it if the subdir is meant to be empty", text.Line(blank), file)
		}
	}
	return nil
}

// pass goes through the whole input. A rehearsal fills wanted with the names
// that may need work; a real pass takes only those, or all if wanted is nil.
func (r publishRun) pass(ctx context.Context, m txn.Mode, wanted map[string]bool) (Report, error) {
	var total Report
	job := map[txn.Mode]string{txn.Rehearsal: "checking", txn.Normal: "signing"}[m]
	seen, records := map[string]bool{}, 0
	do := func(packages []ingest.Package) error {
		if m == txn.Normal && wanted != nil {
			packages = slices.DeleteFunc(slices.Clone(packages), func(pkg ingest.Package) bool { return !wanted[pkg.Name] })
		}
		report, err := r.commit(ctx, m, packages)
		total.Add(report)
		if m == txn.Rehearsal {
			markWanted(wanted, report, packages)
		}
		return err
	}
	for packages, err := range r.batch.Chunks() {
		if err == nil {
			err = do(packages)
		}
		if err != nil {
			return total, err
		}
		for _, pkg := range packages {
			seen[pkg.Name] = true
			for _, s := range pkg.Shards {
				records += len(s.Records)
			}
		}
		r.Progress(job, records, r.batch.Records)
	}
	absent, err := r.absentPackages(ctx, seen, m)
	for packages := range slices.Chunk(absent, ledger.RepoPage) {
		if err == nil {
			err = do(packages)
		}
	}
	if len(seen) == 0 {
		err = errors.Join(err, do(nil)) // an empty input still brings its subdirs
	}
	return total, err
}

func markWanted(wanted map[string]bool, report Report, packages []ingest.Package) {
	for _, name := range report.Packages {
		wanted[name] = true
	}
	for _, pkg := range packages {
		if report.Archives > 0 && len(pkg.Archives) > 0 {
			wanted[pkg.Name] = true
		}
	}
}

// absentPackages returns, as empty packages, those that a sync must take out of its subdirs.
func (r publishRun) absentPackages(ctx context.Context, seen map[string]bool, m txn.Mode) ([]ingest.Package, error) {
	if !r.Sync {
		return nil, nil
	}
	var absent []ingest.Package
	err := r.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		name, _ := row.Path.PackageName()
		switch {
		case seen[name] || !slices.ContainsFunc(row.Shards, func(s ledger.Shard) bool { return r.sync[s.Subdir] }):
		case !row.Owned:
			absent = append(absent, ingest.Package{Name: name})
		case m == txn.Rehearsal:
			r.Warnf("%s is not in the input, but stays: only its owner can change it", name)
		}
		return nil
	})
	return absent, err
}

func (r publishRun) commit(ctx context.Context, m txn.Mode, packages []ingest.Package) (Report, error) {
	changes := make([]change, len(packages))
	for i, pkg := range packages {
		changes[i] = addition{Package: pkg, replace: r.Replace, sync: r.sync, spared: r.spared}
	}
	return r.command.run(ctx, r.Publisher, m, func(tx *txn.Tx) ([]change, error) {
		return changes, takeSubdirs(tx, r.batch.Subdirs, r.Sync)
	})
}

// takeSubdirs adds an input's subdirs to the channel, with their info.
func takeSubdirs(tx *txn.Tx, subdirs map[string]ingest.Subdir, sync bool) error {
	for name, given := range subdirs {
		if err := newRoom().takeSubdir(tx, name); err != nil {
			return err
		}
		state := ensureSubdir(tx, name)
		if (given.Extra != nil || sync && given.Listed) && !bytes.Equal(given.Extra, state.Extra) {
			state.Extra, state.Stale = given.Extra, true
		}
	}
	return nil
}
