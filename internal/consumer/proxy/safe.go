package proxy

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// makeSafe takes out of a package's shard the file names that are another
// package's, and the fields that would lead a client around the proxy.
func (s *subdirState) makeSafe(ctx context.Context, name string, records shard.Shard) (shard.Shard, error) {
	lost := map[string]bool{}
	for _, file := range filesOf(records) {
		holder, err := s.holder(ctx, name, file)
		if err != nil {
			return shard.Shard{}, err
		}
		if holder != name {
			lost[file] = true
			s.proxy.notifyOnce("package %s lists files in %s that belong to %s; they are left out", name, s.subdir, holder)
		}
	}
	if files := repodata.Unhashed(records); len(files) > 0 {
		s.proxy.notifyOnce("these archives of %s will be refused, since their records have no sha256: %s", s.subdir, text.Few(files))
	}
	records.Records = slices.DeleteFunc(records.Records, func(r shard.Record) bool { return lost[r.FileName()] })
	records.Removed = slices.DeleteFunc(records.Removed, func(file string) bool { return lost[file] })
	return records, repodata.Localize(records)
}

// holder returns the package that gets a file which name lists. Of the strays, only
// owned packages' count here, since to know the others takes every shard.
func (s *subdirState) holder(ctx context.Context, name, file string) (string, error) {
	return layout.Listings{
		Owned: s.view.IsOwned,
		Stray: func(file string) string { return s.ownedFiles[layout.Stem(file)] },
		Lists: func(namesake, file string) (bool, error) {
			records, err := s.records(ctx, namesake)
			return slices.ContainsFunc(filesOf(records), func(theirs string) bool { return layout.Stem(theirs) == layout.Stem(file) }), err
		},
	}.Holder(name, file)
}

// straysOf returns the files of a shard that are not named after its package.
func (s *subdirState) straysOf(ctx context.Context, entry shard.Entry) ([]string, error) {
	strays, known := s.proxy.history.straysOf(entry)
	if known || entry.Gone {
		return strays, nil
	}
	_, _, err := s.read(ctx, entry)
	strays, _ = s.proxy.history.straysOf(entry)
	return strays, err
}

// filesOf returns the file names of a shard's records and of its withdrawn ones.
func filesOf(records shard.Shard) []string {
	files := make([]string, 0, len(records.Records)+len(records.Removed))
	for _, r := range records.Records {
		files = append(files, r.FileName())
	}
	return append(files, records.Removed...)
}
