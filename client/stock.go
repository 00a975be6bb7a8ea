package client

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// stock is one package in one channel. Each of its shards is read when it is first needed.
type stock struct {
	channel  string
	repo     func() (*channel.Repo, error)
	bySubdir map[string]*candidates
}

// candidates are a shard's records, the best first.
type candidates struct {
	ranked []*candidate
	byFile map[string]*candidate
	err    error
}

type candidate struct {
	Archive
	version matchspec.Version
	fields  matchspec.Package
}

func (s stock) best(ctx context.Context, wanted selector) (Archive, error) {
	repo, err := s.repo()
	if err != nil {
		return Archive{}, err
	}
	subdirs := slices.DeleteFunc(repo.Subdirs(), func(subdir string) bool { return !slices.Contains(wanted.subdirs, subdir) })
	if len(subdirs) == 0 {
		return Archive{}, noShard(wanted.name, s.channel, wanted.subdirs, repo)
	}
	var matches []*candidate
	for _, subdir := range subdirs {
		if s.bySubdir[subdir] == nil {
			s.bySubdir[subdir] = s.read(ctx, repo, subdir)
		}
		if err := s.bySubdir[subdir].err; err != nil {
			return Archive{}, err
		}
		if match := s.bySubdir[subdir].first(wanted); match != nil {
			matches = append(matches, match)
		}
	}
	if len(matches) == 0 {
		return Archive{}, fault.NotFound.Errorf("package %s: nothing in %s of %s matches %q", wanted.name, strings.Join(subdirs, " or "), s.channel, wanted.text)
	}
	return slices.MaxFunc(matches, compareCandidates).Archive, nil
}

func (s stock) read(ctx context.Context, repo *channel.Repo, subdir string) *candidates {
	records, _, err := repo.View.Shard(ctx, repo, subdir)
	all, base := &candidates{byFile: map[string]*candidate{}, err: err}, repo.View.ArchiveBase(subdir)
	for _, record := range records.Records {
		fields := matchspec.PackageOf(record)
		fields.Channel, fields.Subdir, fields.URL = s.channel, subdir, base+record.FileName()
		one := &candidate{Archive{s.channel, subdir, record, repo.View}, matchspec.VersionOf(fields.Version), fields}
		all.ranked, all.byFile[fields.FileName] = append(all.ranked, one), one
	}
	slices.SortStableFunc(all.ranked, func(a, b *candidate) int { return compareCandidates(b, a) })
	return all
}

func (c *candidates) first(wanted selector) *candidate {
	if wanted.spec == nil {
		return c.byFile[wanted.file]
	}
	for _, one := range c.ranked {
		if wanted.spec.MatchesVersion(one.version) && wanted.spec.Matches(&one.fields) {
			return one
		}
	}
	return nil
}

func compareCandidates(a, b *candidate) int {
	prefer := func(wanted func(*candidate) bool) int {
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
		prefer(func(c *candidate) bool { return c.Subdir != layout.Noarch }),
		cmp.Compare(a.fields.Timestamp, b.fields.Timestamp),
		prefer(func(c *candidate) bool { return strings.HasSuffix(c.fields.FileName, ".conda") }),
	)
}
