package client

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Archive is a package file whose record is verified.
type Archive struct {
	Channel, Subdir string
	Record          shard.Record

	view *channel.View
}

// Save downloads the archive, checks its size and SHA-256, and only then gives
// the file its name. A file that is already right is left alone. A record with no
// sha256 is refused. progress, if not nil, gets the bytes written so far.
func (a Archive) Save(ctx context.Context, name string, progress func(written int64)) (downloaded bool, err error) {
	if a.view == nil {
		return false, fault.Input.Errorf("an Archive must come from Resolve")
	}
	return a.view.SaveArchive(ctx, a.Subdir, a.Record, name, progress)
}

// Resolve returns one archive for each of request.Specs, and follows no
// dependencies. A spec is FILE, SUBDIR/FILE or a match spec, which picks the highest
// version and then build number in the first channel that has a match.
func (c *Client) Resolve(ctx context.Context, request Request) ([]Archive, error) {
	subdir, err := request.subdir()
	if err != nil {
		return nil, err
	}
	plan := channel.Plan{Revalidate: request.Refresh}
	selectors := make([]selector, len(request.Specs))
	for i, text := range request.Specs {
		if selectors[i], err = parseSelector(text, subdir); err != nil {
			return nil, err
		}
		plan.Expect = append(plan.Expect, selectors[i].name)
	}
	archives, err := c.resolve(ctx, plan, selectors)
	if !plan.Revalidate && c.worthRevalidating(err) {
		plan.Revalidate = true
		return c.resolve(ctx, plan, selectors)
	}
	return archives, err
}

// resolve reads each package once, however many selectors name it.
func (c *Client) resolve(ctx context.Context, plan channel.Plan, selectors []selector) ([]Archive, error) {
	all, err := c.refresh(ctx, plan)
	if err != nil {
		return nil, err
	}
	defer all.close()
	byName := map[string][]int{}
	for i, s := range selectors {
		byName[s.name] = append(byName[s.name], i)
	}
	archives := make([]Archive, len(selectors))
	_, err = parallel.MapAll(ctx, maxActive, slices.Sorted(maps.Keys(byName)), func(ctx context.Context, name string) (none struct{}, _ error) {
		stocks := make([]stock, len(all))
		for i, view := range all {
			stocks[i] = stock{channel: c.channels[i].URL(), bySubdir: map[string]*candidates{},
				repo: sync.OnceValues(func() (*channel.Repo, error) { return view.Package(ctx, name) })}
		}
		var failures []error
		for _, i := range byName[name] {
			archive, err := pick(ctx, all, stocks, selectors[i])
			if archives[i] = archive; err != nil && (failures == nil || failures[len(failures)-1].Error() != err.Error()) {
				failures = append(failures, &PackageError{name, err})
			}
		}
		return none, errors.Join(failures...)
	})
	if err := errors.Join(err, c.save()); err != nil {
		return nil, err
	}
	return archives, nil
}

// selector is a file name or a match spec.
type selector struct {
	text, name string
	subdirs    []string
	file       string
	spec       *matchspec.Spec
}

func parseSelector(text, subdir string) (selector, error) {
	s := selector{text: text, subdirs: withNoarch(subdir)}
	if layout.IsArchive(text) && !strings.Contains(text, ":") {
		file := text
		if dir, rest, ok := strings.Cut(text, "/"); ok {
			s.subdirs, file = []string{dir}, rest
		}
		var named bool
		if s.name, named = layout.NameOfFile(strings.ToLower(file)); !named || layout.CheckSubdir(s.subdirs[0]) != nil {
			return s, fault.Input.Errorf("%.250q is not like NAME-VERSION-BUILD.conda or SUBDIR/NAME-VERSION-BUILD.conda", text)
		}
		s.file = file
		return s, nil
	}
	spec, name, err := parseSpec(text)
	if err != nil {
		return s, err
	}
	if only, ok := spec.Subdir(); ok {
		s.subdirs = []string{only}
	}
	s.name, s.spec = name, spec
	return s, nil
}

// pick never passes over a channel that fails, which would let a mirror choose the channel.
func pick(ctx context.Context, all views, stocks []stock, s selector) (Archive, error) {
	var absent error
	for _, stock := range stocks {
		archive, err := stock.best(ctx, s)
		if err == nil {
			err = all.checkSafeToSave(ctx, archive.Record)
		}
		if fault.KindOf(err) != fault.NotFound {
			return archive, err
		}
		absent = errors.Join(absent, err)
	}
	return Archive{}, absent
}
