package query

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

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
