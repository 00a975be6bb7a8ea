package release

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Action is a way to take records back.
type Action string

// The actions of Retract.
const (
	// Remove drops records for good. gc later deletes their archives.
	Remove Action = "remove"
	// Deprecate moves records to `removed`, and keeps them and their archives.
	Deprecate   Action = "deprecate"
	Undeprecate Action = "undeprecate"
)

// RetractOptions are the choices of Retract.
type RetractOptions struct {
	// Subdir limits the action; empty means every subdir.
	Subdir string
	DryRun bool
}

// Retract applies an action to the records that the selectors match: each is a
// file name, SUBDIR/FILE, NAME or NAME/VERSION. One that matches nothing is an
// error, and then nothing changes.
func Retract(ctx context.Context, p *txn.Publisher, action Action, selectors []string, options RetractOptions) (Report, error) {
	command := strings.Join(slices.Concat([]string{string(action)}, selectors), " ")
	if options.Subdir != "" {
		command += " in " + options.Subdir
	}
	return runCommand(ctx, p, options.DryRun, func(report *Report) error {
		if !options.DryRun {
			// Once an interrupted removal is finished, its selectors match nothing.
			if resumes, err := resumes(ctx, p, command); resumes || err != nil {
				return err
			}
		}
		return p.Run(ctx, txn.ModeFor(options.DryRun), func(tx *txn.Tx) error {
			changes, err := retractions(ctx, tx, action, selectors, options.Subdir)
			if err == nil {
				*report, err = applyAll(ctx, tx, command, changes, nil)
			}
			return err
		})
	})
}

// resumes reports whether the last command was this one and was interrupted, and then says so.
func resumes(ctx context.Context, p *txn.Publisher, command string) (bool, error) {
	last, err := p.Ledger.Journal(ctx, 1)
	if err != nil || len(last) == 0 || last[0].Action != command {
		return false, err
	}
	if unfinished, err := unfinished(ctx, p); err != nil || !unfinished {
		return false, err
	}
	p.Warnf("finishing the interrupted '%s'", command)
	return true, nil
}

// selector picks records of one package. Its empty members match anything.
type selector struct{ text, name, subdir, version, file string }

func (sel selector) matches(record shard.Record) bool {
	return (sel.version == "" || sel.version == record.Version()) && (sel.file == "" || sel.file == record.FileName())
}

// resolve returns a selector for each package that the text can mean.
func resolve(ctx context.Context, tx *txn.Tx, text, subdir string) ([]selector, error) {
	first, rest, hasSlash := strings.Cut(text, "/")
	if hasSlash && rest == "" {
		return nil, fault.Input.Errorf("%q lacks a version after the slash", text)
	}
	rows, err := tx.Ledger.PackageRepos(ctx, first)
	if err != nil {
		return nil, err
	}
	sel := selector{text: text, subdir: subdir, file: text}
	switch {
	case hasSlash && tx.Channel.Subdirs[first] != nil && (len(rows) == 0 || layout.IsArchive(rest)):
		if subdir != "" && subdir != first {
			return nil, fault.Input.Errorf("%s is not in --subdir %s", text, subdir)
		}
		sel.subdir, sel.file = first, rest
	case len(rows) > 0:
		return []selector{{text: text, name: first, subdir: subdir, version: rest}}, nil
	}
	names, err := packagesWithFile(ctx, tx, sel)
	if err == nil && len(names) == 0 {
		err = noMatch(sel)
	}
	selectors := make([]selector, len(names))
	for i, name := range names {
		selectors[i], selectors[i].name = sel, name
	}
	return selectors, err
}

func packagesWithFile(ctx context.Context, tx *txn.Tx, sel selector) ([]string, error) {
	odd, err := tx.Ledger.OddFiles(ctx)
	if err != nil {
		return nil, err
	}
	names := map[string]bool{}
	namesake, parses := layout.NameOfFile(sel.file)
	for subdir := range tx.Channel.Subdirs {
		key := ledger.FileKey{Subdir: subdir, FileName: sel.file}
		switch {
		case sel.subdir != "" && sel.subdir != subdir:
		case odd[key] != "":
			names[odd[key]] = true
		case parses:
			files, err := FilesOf(ctx, tx, namesake, subdir)
			if err != nil {
				return nil, err
			}
			if files[sel.file] {
				names[namesake] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(names)), nil
}

func noMatch(sel selector) error {
	where := "the channel"
	if sel.subdir != "" {
		where = sel.subdir
	}
	return fault.Input.Errorf("%q matches no record in %s; give a file name, NAME or NAME/VERSION", sel.text, where)
}

// retractions returns one change for each package, so that selectors may overlap.
func retractions(ctx context.Context, tx *txn.Tx, action Action, texts []string, subdir string) ([]change, error) {
	byName := map[string][]selector{}
	for _, text := range texts {
		selectors, err := resolve(ctx, tx, text, subdir)
		if err != nil {
			return nil, err
		}
		for _, sel := range selectors {
			byName[sel.name] = append(byName[sel.name], sel)
		}
	}
	var changes []change
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		changes = append(changes, retraction{action, byName[name]})
	}
	return changes, nil
}

// retraction applies an action to what any of one package's selectors match.
type retraction struct {
	action    Action
	selectors []selector
}

func (r retraction) packageName() string { return r.selectors[0].name }

func (r retraction) apply(ctx context.Context, d *draft) error {
	used := map[selector]bool{}
	for _, subdir := range d.subdirs() {
		selectors := slices.DeleteFunc(slices.Clone(r.selectors), func(sel selector) bool { return sel.subdir != "" && sel.subdir != subdir })
		if len(selectors) == 0 {
			continue
		}
		if err := r.applyIn(ctx, d, subdir, selectors, used); err != nil {
			return err
		}
	}
	for _, sel := range r.selectors {
		if !used[sel] {
			return noMatch(sel)
		}
	}
	return nil
}

func (r retraction) applyIn(ctx context.Context, d *draft, subdir string, selectors []selector, used map[selector]bool) error {
	whole := slices.IndexFunc(selectors, func(sel selector) bool { return r.action == Remove && sel.version == "" && sel.file == "" })
	source, err := d.source(ctx, subdir)
	// Removing a whole name is the way out when its records are lost.
	if err != nil && (whole < 0 || !txn.IsDamage(err)) {
		return err
	}
	removed := map[string]bool{}
	for _, file := range source.Removed {
		removed[file] = true
	}
	var kept []shard.Record
	for _, record := range source.Records {
		selected := false
		for _, sel := range selectors {
			if sel.matches(record) {
				selected, used[sel] = true, true
			}
		}
		if selected {
			r.act(d, subdir, record.FileName(), removed)
		}
		if !selected || r.action != Remove {
			kept = append(kept, record)
		}
	}
	if whole >= 0 {
		used[selectors[whole]] = true
		clear(removed)
	}
	return d.setSource(ctx, subdir, shard.Shard{Records: kept, Removed: slices.Sorted(maps.Keys(removed))})
}

func (r retraction) act(d *draft, subdir, file string, removed map[string]bool) {
	switch {
	case r.action == Remove:
		delete(removed, file)
		d.remove(subdir, file)
		return
	case r.action == Deprecate && !removed[file]:
		removed[file] = true
		d.report.Deprecated++
	case r.action == Undeprecate && removed[file]:
		delete(removed, file)
		d.report.Undeprecated++
	default:
		return
	}
	d.report.Files = append(d.report.Files, layout.Archive(subdir, file))
}
