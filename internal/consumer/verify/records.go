package verify

import (
	"cmp"
	"context"
	"encoding/hex"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// signed is what a channel signs of one file.
type signed struct {
	sha256, md5 string
	deprecated  bool
}

// lookups reads each package and each shard of a channel once. It is safe for concurrent use.
type lookups struct {
	// wanted is the names of all files that will be looked up. Only theirs are kept of a shard.
	wanted map[string]bool
	repos  onceEach[*channel.Repo]
	shards onceEach[map[string]signed]
}

type onceEach[T any] struct{ known sync.Map }

func (o *onceEach[T]) get(key string, compute func() (T, error)) (T, error) {
	get, _ := o.known.LoadOrStore(key, sync.OnceValues(compute))
	return get.(func() (T, error))()
}

// find returns what is signed of an entry's file. The package that the entry names cannot
// stand in for the file's namesake: see layout.Listings.Holder.
func (r *reading) find(ctx context.Context, entry lockfile.Entry) (signed, error) {
	view, err := r.view()
	if err != nil {
		return signed{}, err
	}
	subdir, file := entry.Location.Segments[len(entry.Location.Segments)-2], entry.Location.File()
	lists := func(name, file string) (bool, error) {
		files, err := r.filesOf(ctx, view, name, subdir)
		_, listed := files[file]
		return listed, err
	}
	name := cmp.Or(entry.Name, layout.Namesake(file))
	holder, err := layout.Listings{Owned: view.IsOwned, Lists: lists}.Holder(name, file)
	if err != nil {
		return signed{}, err
	}
	files, err := r.filesOf(ctx, view, holder, subdir)
	switch record, listed := files[file]; {
	case err != nil:
		return record, err
	case !listed:
		return record, fault.NotFound.Errorf("%s proves that it has signed no such file", r.Name)
	case holder != name:
		return record, fault.Verification.Errorf("it is given as the package %.80q, and %s signs it as %s", name, r.Name, holder)
	default:
		return record, nil
	}
}

// filesOf returns nothing, and no error, where the channel proves that there is no such shard.
func (r *reading) filesOf(ctx context.Context, view *channel.View, name, subdir string) (map[string]signed, error) {
	if legal := layout.CheckName(name) == nil; !legal {
		return nil, nil
	}
	repo, err := r.repos.get(name, func() (*channel.Repo, error) { return view.Package(ctx, name) })
	if fault.KindOf(err) == fault.NotFound || err == nil && !slices.Contains(repo.Subdirs(), subdir) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return r.shards.get(name+"/"+subdir, func() (map[string]signed, error) {
		files := map[string]signed{}
		current, _, err := repo.View.Shard(ctx, repo, subdir)
		if slices.ContainsFunc(current.Removed, func(file string) bool { return r.wanted[file] }) {
			var sources shard.Shard
			sources, err = repo.View.Sources(ctx, repo, subdir)
			r.keep(files, sources, true)
		}
		r.keep(files, current, false)
		return files, err
	})
}

func (l *lookups) keep(files map[string]signed, records shard.Shard, deprecated bool) {
	for _, r := range records.Records {
		if fields := record.Record(r).Fields(); l.wanted[r.FileName()] {
			files[r.FileName()] = signed{hex.EncodeToString(fields.Get("sha256").Bytes()), hex.EncodeToString(fields.Get("md5").Bytes()), deprecated}
		}
	}
}
