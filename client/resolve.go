package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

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

func (c *Client) resolve(ctx context.Context, plan channel.Plan, selectors []selector) ([]Archive, error) {
	all, err := c.refresh(ctx, plan)
	if err != nil {
		return nil, err
	}
	defer all.close()
	archives, err := parallel.MapAll(ctx, len(selectors), selectors, func(ctx context.Context, s selector) (Archive, error) {
		archive, err := c.pick(ctx, all, s)
		if err != nil {
			return Archive{}, &PackageError{s.name, err}
		}
		return archive, nil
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
	matches    func(*matchspec.Package) bool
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
		s.matches = func(p *matchspec.Package) bool { return p.FileName == file }
		return s, nil
	}
	spec, name, err := parseSpec(text)
	if err != nil {
		return s, err
	}
	if only, ok := spec.Subdir(); ok {
		s.subdirs = []string{only}
	}
	s.name, s.matches = name, spec.Matches
	return s, nil
}

// pick never passes over a channel that fails, which would let a mirror choose the channel.
func (c *Client) pick(ctx context.Context, all views, s selector) (Archive, error) {
	var absent error
	for i, view := range all {
		archive, err := s.bestIn(ctx, view, c.channels[i].URL())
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

type candidate struct {
	Archive
	version matchspec.Version
	fields  matchspec.Package
}

func (s selector) bestIn(ctx context.Context, view *channel.View, channel string) (Archive, error) {
	repo, err := view.Package(ctx, s.name)
	if err != nil {
		return Archive{}, err
	}
	subdirs := slices.DeleteFunc(repo.Subdirs(), func(subdir string) bool { return !slices.Contains(s.subdirs, subdir) })
	if len(subdirs) == 0 {
		return Archive{}, noShard(s.name, channel, s.subdirs, repo)
	}
	var candidates []candidate
	for _, subdir := range subdirs {
		records, _, err := repo.View.Shard(ctx, repo, subdir)
		if err != nil {
			return Archive{}, err
		}
		for _, record := range records.Records {
			fields := matchspec.PackageOf(record)
			fields.Channel, fields.Subdir, fields.URL = channel, subdir, repo.View.ArchiveBase(subdir)+record.FileName()
			if s.matches(&fields) {
				candidates = append(candidates, candidate{Archive{channel, subdir, record, repo.View}, matchspec.VersionOf(fields.Version), fields})
			}
		}
	}
	if len(candidates) == 0 {
		return Archive{}, fault.NotFound.Errorf("package %s: nothing in %s of %s matches %q", s.name, strings.Join(subdirs, " or "), channel, s.text)
	}
	return slices.MaxFunc(candidates, compareCandidates).Archive, nil
}

func compareCandidates(a, b candidate) int {
	prefer := func(wanted func(candidate) bool) int {
		switch {
		case wanted(a) == wanted(b):
			return 0
		case wanted(a):
			return 1
		}
		return -1
	}
	return cmp.Or(
		a.version.Compare(b.version),
		cmp.Compare(a.fields.BuildNumber, b.fields.BuildNumber),
		prefer(func(c candidate) bool { return c.Subdir != layout.Noarch }),
		cmp.Compare(a.fields.Timestamp, b.fields.Timestamp),
		prefer(func(c candidate) bool { return strings.HasSuffix(c.fields.FileName, ".conda") }),
	)
}
