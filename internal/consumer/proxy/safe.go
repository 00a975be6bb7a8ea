package proxy

import (
	"context"
	"iter"
	"net/url"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// makeSafe takes out of a package's shard the file names that are another
// package's, and the fields that would lead a client around the proxy.
func (l *listing) makeSafe(ctx context.Context, name string, records shard.Shard) (safe shard.Shard, changed bool, err error) {
	lost := map[string]bool{}
	for file := range filesOf(records) {
		winner, err := l.winner(ctx, name, file)
		if err != nil {
			return shard.Shard{}, false, err
		}
		if winner != name {
			lost[file] = true
			l.proxy.notifyOnce("package %s lists files in %s that belong to %s; they are left out", name, l.subdir, winner)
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
	for _, file := range records.Removed {
		if !lost[file] {
			safe.Removed = append(safe.Removed, file)
		}
	}
	return safe, changed || len(lost) > 0, nil
}

// winner returns the package that gets a file which name lists. Owned packages
// come first, then the package that the file is named after.
func (l *listing) winner(ctx context.Context, name, file string) (string, error) {
	owners, err := l.ownedFiles.get(ctx)
	switch rightful := layout.Namesake(file); {
	case err != nil:
		return "", err
	case l.view.IsOwned(rightful):
		return rightful, nil
	case owners[layout.Stem(file)] != "":
		return owners[layout.Stem(file)], nil
	case rightful != name:
		records, err := l.records(ctx, rightful)
		for theirs := range filesOf(records) {
			if layout.Stem(theirs) == layout.Stem(file) {
				return rightful, nil
			}
		}
		return name, err
	}
	return name, nil
}

func (l *listing) readOwnedFiles() (map[string]string, error) {
	names := l.view.Owned()
	stems := make([][]string, len(names))
	group, ctx := errgroup.WithContext(l.proxy.ctx)
	group.SetLimit(l.view.Concurrency())
	for i, name := range names {
		group.Go(func() error {
			strays, err := l.straysOf(ctx, name)
			for _, file := range strays {
				stems[i] = append(stems[i], layout.Stem(file))
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	owners := map[string]string{}
	for i, name := range names {
		for _, stem := range stems[i] {
			if owners[stem] == "" {
				owners[stem] = name
			}
		}
	}
	return owners, nil
}

// straysOf returns a package's files that are not named after it.
func (l *listing) straysOf(ctx context.Context, name string) ([]string, error) {
	entry, listed := l.entryOf(name)
	strays, known := l.proxy.history.straysOf(entry)
	if known || !listed {
		return strays, nil
	}
	_, _, err := l.read(ctx, entry)
	strays, _ = l.proxy.history.straysOf(entry)
	return strays, err
}

// filesOf yields the file names of a shard's records and of its withdrawn ones.
func filesOf(records shard.Shard) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, r := range records.Records {
			if !yield(r.FileName()) {
				return
			}
		}
		for _, file := range records.Removed {
			if !yield(file) {
				return
			}
		}
	}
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
