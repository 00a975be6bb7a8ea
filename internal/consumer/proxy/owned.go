package proxy

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// An owned package that has expired or fails to verify is refused by itself. It keeps its
// name in every listing, or a client would take another channel's package of that name.

// errRefused marks the failure of one owned package.
var errRefused = errors.New("only what needs this package is affected")

// readOwned verifies the sub-repos of the owned packages.
func (s *state) readOwned(ctx context.Context) error {
	names := s.view.Owned()
	repos, failures := make([]*channel.Repo, len(names)), make([]error, len(names))
	err := parallel.Each(ctx, s.view.Concurrency(), names, func(ctx context.Context, i int, name string) error {
		repos[i], failures[i] = s.view.Package(ctx, name)
		return nil
	})
	for i, name := range names {
		if s.failures[name] = failures[i]; repos[i] != nil {
			s.owned = append(s.owned, repos[i])
		}
	}
	return cmp.Or(err, ctx.Err())
}

// readOwnedShards returns the entry of each owned package, and notes its strays or its failure.
func (s *subdirState) readOwnedShards(ctx context.Context) ([]shard.Entry, error) {
	names := s.view.Owned()
	entries, strays, failures := make([]shard.Entry, len(names)), make([][]string, len(names)), make([]error, len(names))
	repos := map[layout.Repo]*channel.Repo{}
	for _, repo := range s.owned {
		repos[repo.Path] = repo
	}
	err := parallel.Each(ctx, s.view.Concurrency(), names, func(ctx context.Context, i int, name string) error {
		if failures[i] = s.failures[name]; failures[i] == nil {
			entries[i], failures[i] = channel.EntryOf(repos[layout.Package(name)], s.subdir)
		}
		if failures[i] == nil {
			strays[i], failures[i] = s.straysOf(ctx, entries[i])
		}
		return nil
	})
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	for i, name := range names {
		if failures[i] != nil {
			// No shard has this hash, so no client has one in its cache.
			entries[i] = shard.Entry{Name: name, SHA256: sha256.Sum256([]byte("tufshard refuses " + name))}
			s.refused[name] = fmt.Errorf("%w; %w", failures[i], errRefused)
		}
		for _, file := range s.proxy.history.lastStrays(s.subdir, name, strays[i], failures[i] == nil) {
			s.ownedFiles[layout.Stem(file)] = cmp.Or(s.ownedFiles[layout.Stem(file)], name)
		}
	}
	return entries, nil
}

// placeholder stands for a refused package in repodata.json. No channel can supply a virtual package.
func (s *subdirState) placeholder(name string) (shard.Shard, error) {
	s.proxy.notifyOnce("package %s is refused, and listed as one that cannot be installed; 'tufshard fetch %[1]s' says why", name)
	record, err := shard.ParseRecord(name+"-0-refused_by_tufshard.conda", fmt.Appendf(nil,
		`{"name":%q,"version":"0","build":"refused_by_tufshard","build_number":0,"subdir":%q,"size":0,"depends":["__refused_by_tufshard"]}`, name, s.subdir))
	return shard.Shard{Records: []shard.Record{record}}, err
}
