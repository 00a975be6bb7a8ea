package query

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// source is how one subdir is read.
type source struct {
	filter indexfile.Filter
	// file is nil unless there is an index that may answer.
	file *indexfile.File
	// current says that the file needs no comparing with the catalog.
	current bool
	warned  sync.Once
}

// part is one package in one subdir.
type part struct {
	*source
	shard.Entry
	// stored is nil unless the index holds this very shard.
	stored *indexfile.Entry
}

// planner decides which parts a question needs.
type planner struct {
	*session
	question *Question
	owned    func() (channel.Owned, error)
}

// plan returns the parts in the order of their names.
func (p *planner) plan(ctx context.Context) (parts []part, err error) {
	p.owned = sync.OnceValues(func() (channel.Owned, error) { return p.catalog.OwnedAmong(ctx, p.question.concerns) })
	subdirs := p.subdirs()
	if allowed, limited := p.question.Spec.Subdirs(p.view.Description.Subdirs); limited && p.question.need == nil && len(p.Subdirs) == 0 {
		subdirs = allowed
	}
	sources := make([]*source, len(subdirs))
	for i, subdir := range subdirs {
		if sources[i], err = p.sourceOf(subdir); err != nil {
			return nil, err
		}
	}
	if name, ok := p.question.onlyName(); ok {
		return p.partsOfName(ctx, name, sources)
	}
	return p.partsOf(ctx, sources)
}

func (p *planner) sourceOf(subdir string) (*source, error) {
	src := &source{filter: indexfile.Filter{
		Channel: p.channel.URL(), Subdir: subdir, ArchiveBase: p.view.ArchiveBase(subdir), Need: p.question.need, Whole: p.question.Whole,
	}}
	if p.question.need == nil {
		src.filter.Spec = p.question.Spec
	}
	if p.question.NoIndex {
		return src, nil
	}
	state, err := p.state(subdir)
	if err != nil {
		return nil, err
	}
	switch file, err := p.open(subdir); {
	case errors.Is(err, errMissing):
	case err != nil:
		p.fallBack(src, err)
	case p.view.Now.Before(file.Expires):
		src.file, src.current = file, file.State == state
	}
	return src, nil
}

// fallBack tells the user, once for each subdir, of an index that is damaged. To have none, or an old one, is normal.
func (s *session) fallBack(src *source, why error) {
	src.warned.Do(func() {
		subdir := src.filter.Subdir
		s.view.Notify("the search index of %s is %v; falling back to verified shards (run 'tufshard index --subdir %s')", subdir, why, subdir)
	})
}

func (p *planner) partsOf(ctx context.Context, sources []*source) (parts []part, err error) {
	for _, src := range sources {
		candidates, stored := p.consult(src)
		if src.current {
			parts = slices.Grow(parts, len(candidates))
			for i, entry := range candidates {
				parts = append(parts, part{src, shard.Entry{Name: entry.Name, SHA256: entry.Shard}, &candidates[i]})
			}
		} else if parts, err = p.appendCompared(ctx, parts, src, byName(candidates), byName(stored)); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(parts, func(a, b part) int { return strings.Compare(a.Name, b.Name) })
	return parts, nil
}

// consult asks the index for its candidates and, if they must be compared, for
// all that it holds of the question's names. It gives up a damaged index.
func (p *planner) consult(src *source) (candidates, stored []indexfile.Entry) {
	if src.file == nil {
		return nil, nil
	}
	candidates, err := p.question.candidates(src.file)
	if err == nil && !src.current {
		stored, err = src.file.Packages(p.question.names())
	}
	if err != nil {
		p.fallBack(src, err)
		src.current = false
		return nil, nil
	}
	return candidates, stored
}

// appendCompared takes the index's word only on packages whose shards have not changed.
func (p *planner) appendCompared(ctx context.Context, parts []part, src *source, candidates, stored map[string]*indexfile.Entry) ([]part, error) {
	listed, err := p.catalog.Index(ctx, src.filter.Subdir, catalogIndexIn(src.file))
	if err != nil {
		return nil, err
	}
	owned, err := p.owned()
	if err != nil {
		return nil, err
	}
	effective, err := p.catalog.Effective(listed, owned)
	for _, entry := range effective.Shards {
		switch indexed := stored[entry.Name]; {
		case !p.question.concerns(entry.Name):
		case indexed == nil || indexed.Shard != entry.SHA256:
			parts = append(parts, part{src, entry, nil})
		case candidates[entry.Name] != nil:
			parts = append(parts, part{src, entry, candidates[entry.Name]})
		}
	}
	return parts, err
}

// partsOfName plans a search for one package. Short of a current index it
// prefers the package's sub-repo to the catalog's index, which is far larger,
// and cannot prove that there is no such package.
func (p *planner) partsOfName(ctx context.Context, name string, sources []*source) (parts []part, err error) {
	if err := layout.CheckName(name); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	offline := p.channel.Offline()
	if offline || !slices.ContainsFunc(sources, func(src *source) bool { return !src.current }) {
		if parts, err = p.partsOf(ctx, sources); err != nil || len(parts) > 0 {
			return parts, err
		}
	}
	parts, err = partsInSubRepo(ctx, p.view, name, sources)
	if !errors.Is(err, fault.NotFound) || offline || p.Refresh {
		return parts, err
	}
	// It may have been published within max-age.
	view, err := p.channel.Refresh(ctx, channel.Plan{Revalidate: true})
	if err != nil {
		return nil, err
	}
	return partsInSubRepo(ctx, view, name, sources)
}

func partsInSubRepo(ctx context.Context, view *channel.View, name string, sources []*source) (parts []part, _ error) {
	repo, err := view.Package(ctx, name)
	if err != nil {
		return nil, err
	}
	for _, src := range sources {
		entry, err := channel.EntryOf(repo, src.filter.Subdir)
		if err != nil {
			return nil, err
		}
		if !entry.Gone {
			parts = append(parts, part{source: src, Entry: entry})
		}
	}
	switch others := repo.Subdirs(); {
	case len(parts) > 0:
		return parts, nil
	case len(others) > 0:
		return nil, fault.NotFound.Errorf("package %s has records only in %s; choose with --subdir", name, strings.Join(others, ", "))
	}
	return nil, fault.NotFound.Errorf("package %s: all its records were removed", name)
}
