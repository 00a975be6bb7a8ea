package release

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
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
	// AskFirst fails with a [MuchRemoved], where that applies.
	AskFirst bool
}

// Retract applies an action to the records that the selectors match: each is a
// file name, SUBDIR/FILE, NAME or NAME/VERSION. One that matches nothing is an
// error, and then nothing changes.
func Retract(ctx context.Context, p *txn.Publisher, action Action, selectors []string, options RetractOptions) (Report, error) {
	c := command{action: strings.Join(slices.Concat([]string{string(action)}, selectors), " ")}
	if len(c.action) > maxCommand {
		c.action = fmt.Sprintf("%s %.*s (%.12s)", action, maxCommand, text.Few(selectors), digest.Hex([]byte(c.action)))
	}
	if options.Subdir != "" {
		c.action += " in " + options.Subdir
	}
	plan := func(tx *txn.Tx) ([]change, error) { return retractions(ctx, tx, action, selectors, options.Subdir) }
	return runCommand(ctx, p, options.DryRun, func(report *Report) (err error) {
		if !options.DryRun {
			// Once an interrupted removal is finished, its selectors match nothing.
			if resumes, err := resumes(ctx, p, c.action); resumes || err != nil {
				return err
			}
		}
		if options.DryRun || action == Remove && (options.AskFirst || p.Config.MaxRemove != nil) {
			if *report, err = c.run(ctx, p, txn.Rehearsal, plan); err == nil {
				err = checkRemoval(ctx, p, *report, options.AskFirst && !options.DryRun)
			}
		}
		if err == nil && !options.DryRun {
			*report, err = c.run(ctx, p, txn.Normal, plan)
		}
		return err
	})
}

// maxCommand limits how much of a command the journal repeats.
const maxCommand = 1000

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

// resolver reads each thing once, so that many selectors cost their sum.
type resolver struct {
	*txn.Tx
	odd   map[ledger.FileKey]string
	names map[string]bool
	files map[ledger.Item]map[string]bool
}

// resolve returns a selector for each package that the text can mean.
func (r resolver) resolve(ctx context.Context, text, subdir string) ([]selector, error) {
	first, rest, hasSlash := strings.Cut(text, "/")
	if hasSlash && rest == "" {
		return nil, fault.Input.Errorf("%.230q lacks a version after the slash", text)
	}
	if _, asked := r.names[first]; !asked && layout.CheckName(first) == nil {
		rows, err := r.Ledger.PackageRepos(ctx, first)
		if err != nil {
			return nil, err
		}
		r.names[first] = len(rows) > 0
	}
	sel := selector{text: text, subdir: subdir, file: text}
	switch {
	case hasSlash && r.Channel.Subdirs[first] != nil && (!r.names[first] || layout.IsArchive(rest)):
		if subdir != "" && subdir != first {
			return nil, fault.Input.Errorf("%.230q is not in --subdir %s", text, subdir)
		}
		sel.subdir, sel.file = first, rest
	case r.names[first]:
		return []selector{{text: text, name: first, subdir: subdir, version: rest}}, nil
	}
	names, err := r.packagesWithFile(ctx, sel)
	if err == nil && len(names) == 0 {
		err = noMatch(sel)
	}
	selectors := make([]selector, len(names))
	for i, name := range names {
		selectors[i], selectors[i].name = sel, name
	}
	return selectors, err
}

func (r resolver) packagesWithFile(ctx context.Context, sel selector) ([]string, error) {
	names := map[string]bool{}
	namesake, parses := layout.NameOfFile(sel.file)
	for subdir := range r.Channel.Subdirs {
		key, item := ledger.FileKey{Subdir: subdir, FileName: sel.file}, ledger.Item{Name: namesake, Subdir: subdir}
		switch {
		case sel.subdir != "" && sel.subdir != subdir:
		case r.odd[key] != "":
			names[r.odd[key]] = true
		case parses:
			if r.files[item] == nil {
				source, err := sourceOf(ctx, r.Tx, namesake, subdir)
				if err != nil {
					return nil, err
				}
				r.files[item] = fileNames(source.Records)
				maps.Copy(r.files[item], statesOf(shard.Shard{Removed: source.Removed}).hidden)
			}
			if r.files[item][sel.file] {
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
	return fault.Input.Errorf("%.230q matches no record in %s; give a file name, NAME or NAME/VERSION", sel.text, where)
}

// retractions returns one change for each package, so that selectors may overlap.
func retractions(ctx context.Context, tx *txn.Tx, action Action, texts []string, subdir string) ([]change, error) {
	odd, err := tx.Ledger.OddFiles(ctx)
	if err != nil {
		return nil, err
	}
	r := resolver{tx, odd, map[string]bool{}, map[ledger.Item]map[string]bool{}}
	byName := map[string][]selector{}
	for _, text := range texts {
		selectors, err := r.resolve(ctx, text, subdir)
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
	used, named := matches{}, map[string]bool{}
	for _, sel := range r.selectors {
		used[sel.pattern()], named[sel.subdir] = false, true
	}
	for _, subdir := range d.subdirs() {
		if !named[""] && !named[subdir] {
			continue
		}
		if err := r.applyIn(ctx, d, subdir, used); err != nil {
			return err
		}
	}
	for _, sel := range r.selectors {
		if !used[sel.pattern()] {
			return noMatch(sel)
		}
	}
	return nil
}

func (sel selector) pattern() selector {
	return selector{subdir: sel.subdir, version: sel.version, file: sel.file}
}

// matches says of each pattern whether it has matched.
type matches map[selector]bool

// note marks every pattern that a file matches.
func (m matches) note(subdir, version, file string) (matched bool) {
	for _, subdir := range []string{"", subdir} {
		for _, pattern := range []selector{{}, {version: version}, {file: file}, {version: version, file: file}} {
			pattern.subdir = subdir
			if _, given := m[pattern]; given {
				m[pattern], matched = true, true
			}
		}
	}
	return matched
}

func (r retraction) applyIn(ctx context.Context, d *draft, subdir string, used matches) error {
	whole := r.action == Remove && used.note(subdir, "", "")
	source, err := d.source(ctx, subdir)
	// Removing a whole name is the way out when its records are lost.
	if err != nil && (!whole || !txn.IsDamage(err)) {
		return err
	}
	states := statesOf(source)
	var kept []shard.Record
	for _, record := range source.Records {
		selected := used.note(subdir, record.Version(), record.FileName())
		if selected {
			r.act(d, subdir, record.FileName(), states.hidden)
		}
		if !selected || r.action != Remove {
			kept = append(kept, record)
		}
	}
	for _, file := range source.Removed { // an entry that has no record can be named by its file
		_, listed := states.records[file]
		_, anywhere := used[selector{file: file}]
		_, here := used[selector{subdir: subdir, file: file}]
		if whole || !listed && (anywhere || here) && used.note(subdir, "", file) && r.action != Deprecate {
			delete(states.hidden, file)
		}
	}
	return d.setSource(ctx, subdir, shard.Shard{Records: kept, Removed: slices.Sorted(maps.Keys(states.hidden))})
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
