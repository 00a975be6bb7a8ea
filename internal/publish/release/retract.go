package publish

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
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
func (p *Publisher) Retract(ctx context.Context, action Action, selectors []string, options RetractOptions) (Report, error) {
	var report Report
	command := strings.Join(slices.Concat([]string{string(action)}, selectors), " ")
	if options.Subdir != "" {
		command += " in " + options.Subdir
	}
	err := p.exclusively(ctx, func() error {
		if !options.DryRun {
			// Once an interrupted removal is finished, its selectors match nothing.
			if resumed, err := p.resumeRetraction(ctx, command); resumed || err != nil {
				return err
			}
		}
		err := p.step(ctx, modeFor(options.DryRun), func(s *step) error {
			changes, err := s.retractions(ctx, action, selectors, options.Subdir)
			if err == nil {
				report, err = s.edit(ctx, command, changes, nil)
			}
			return err
		})
		if err != nil || options.DryRun {
			return err
		}
		return p.finish(ctx)
	})
	report.DryRun = options.DryRun
	report.sort()
	return report, err
}

// resumeRetraction finishes the last command if it was this one and was interrupted.
func (p *Publisher) resumeRetraction(ctx context.Context, command string) (bool, error) {
	last, err := p.ledger.Journal(ctx, 1)
	if err != nil || len(last) == 0 || last[0].Action != command {
		return false, err
	}
	if unfinished, err := p.unfinished(ctx); err != nil || !unfinished {
		return false, err
	}
	p.warnf("finishing the interrupted '%s'", command)
	return true, p.finish(ctx)
}

func modeFor(dryRun bool) mode {
	if dryRun {
		return rehearsal
	}
	return normal
}

// selector picks records of one package. Its empty members match anything.
type selector struct{ text, name, subdir, version, file string }

func (sel selector) matches(record shard.Record) bool {
	return (sel.version == "" || sel.version == record.Version()) && (sel.file == "" || sel.file == record.FileName())
}

// resolve returns a selector for each package that the text can mean.
func (s *step) resolve(ctx context.Context, text, subdir string) ([]selector, error) {
	first, rest, hasSlash := strings.Cut(text, "/")
	if hasSlash && rest == "" {
		return nil, fault.Input.Errorf("%q lacks a version after the slash", text)
	}
	rows, err := s.packageRows(ctx, []string{first})
	if err != nil {
		return nil, err
	}
	sel := selector{text: text, subdir: subdir, file: text}
	switch {
	case hasSlash && s.channel.Subdirs[first] != nil && (len(rows) == 0 || layout.IsArchive(rest)):
		if subdir != "" && subdir != first {
			return nil, fault.Input.Errorf("%s is not in --subdir %s", text, subdir)
		}
		sel.subdir, sel.file = first, rest
	case len(rows) > 0:
		return []selector{{text: text, name: first, subdir: subdir, version: rest}}, nil
	}
	names, err := s.packagesWithFile(ctx, sel)
	if err == nil && len(names) == 0 {
		err = noMatch(sel)
	}
	selectors := make([]selector, len(names))
	for i, name := range names {
		selectors[i], selectors[i].name = sel, name
	}
	return selectors, err
}

func (s *step) packagesWithFile(ctx context.Context, sel selector) ([]string, error) {
	odd, err := s.ledger.OddFiles(ctx)
	if err != nil {
		return nil, err
	}
	names := map[string]bool{}
	namesake, parses := layout.NameOfFile(sel.file)
	for subdir := range s.channel.Subdirs {
		key := ledger.FileKey{Subdir: subdir, FileName: sel.file}
		switch {
		case sel.subdir != "" && sel.subdir != subdir:
		case odd[key] != "":
			names[odd[key]] = true
		case parses:
			files, err := s.filesOf(ctx, namesake, subdir)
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
func (s *step) retractions(ctx context.Context, action Action, texts []string, subdir string) ([]change, error) {
	byName := map[string][]selector{}
	for _, text := range texts {
		selectors, err := s.resolve(ctx, text, subdir)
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
	if err != nil && (whole < 0 || !isDamage(err)) {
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
		d.counts.Deprecated++
	case r.action == Undeprecate && removed[file]:
		delete(removed, file)
		d.counts.Undeprecated++
	default:
		return
	}
	d.files = append(d.files, layout.Archive(subdir, file))
}
