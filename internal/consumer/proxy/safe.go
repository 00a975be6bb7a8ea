package proxy

import (
	"cmp"
	"context"
	"net/url"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// makeSafe takes out of a package's shard the file names that are another
// package's, and the fields that would lead a client around the proxy.
func (s *subdirState) makeSafe(ctx context.Context, name string, records shard.Shard) (safe shard.Shard, changed bool, err error) {
	lost := map[string]bool{}
	for _, file := range filesOf(records) {
		holder, err := s.holder(ctx, name, file)
		if err != nil {
			return shard.Shard{}, false, err
		}
		if holder != name {
			lost[file] = true
			s.proxy.notifyOnce("package %s lists files in %s that belong to %s; they are left out", name, s.subdir, holder)
		}
	}
	for _, r := range records.Records {
		if lost[r.FileName()] {
			continue
		}
		local, relocated, err := localize(r)
		if err != nil {
			return shard.Shard{}, false, err
		}
		safe.Records, changed = append(safe.Records, local), changed || relocated
	}
	safe.Removed = slices.DeleteFunc(slices.Clone(records.Removed), func(file string) bool { return lost[file] })
	return safe, changed || len(lost) > 0, nil
}

// holder returns the package that gets a file which name lists. Of the strays, only
// owned packages' count here, since to know the others takes every shard.
func (s *subdirState) holder(ctx context.Context, name, file string) (string, error) {
	owners, err := s.ownedFiles.get(ctx)
	if err != nil {
		return "", err
	}
	return layout.Listings{
		Owned: s.view.IsOwned,
		Stray: func(file string) string { return owners[layout.Stem(file)] },
		Lists: func(namesake, file string) (bool, error) {
			records, err := s.records(ctx, namesake)
			return slices.ContainsFunc(filesOf(records), func(theirs string) bool { return layout.Stem(theirs) == layout.Stem(file) }), err
		},
	}.Holder(name, file)
}

func (s *subdirState) readOwnedFiles() (map[string]string, error) {
	names := s.view.Owned()
	strays, err := parallel.Map(s.proxy.ctx, s.view.Concurrency(), names, s.straysOf)
	owners := map[string]string{}
	for i, files := range strays {
		for _, file := range files {
			owners[layout.Stem(file)] = cmp.Or(owners[layout.Stem(file)], names[i])
		}
	}
	return owners, err
}

// straysOf returns a package's files that are not named after it.
func (s *subdirState) straysOf(ctx context.Context, name string) ([]string, error) {
	entry := repodata.Entry(s.index, name)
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

// localize makes a client ask the proxy for a record's archive, by its own file name.
func localize(public shard.Record) (_ shard.Record, changed bool, err error) {
	r := record.Record(public)
	changes := map[string]msgpack.Value{}
	for key, value := range r.Fields().Members() {
		switch {
		case string(key) == "fn" && string(value.Bytes()) != r.FileName():
			changes["fn"] = msgpack.AppendString(nil, r.FileName())
		case string(key) == "url" && layout.IsArchive(r.FileName()):
			changes["url"] = msgpack.AppendNil(nil)
		case string(key) == "url": // a wheel must have one
			changes["url"] = msgpack.AppendString(nil, url.PathEscape(r.FileName()))
		}
	}
	if len(changes) == 0 {
		return public, false, nil
	}
	r, err = new(record.Parser).Change(r, record.AppendMembers(nil, changes))
	return shard.Record(r), true, err
}
