package proxy

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func (s *subdirState) findArchive(ctx context.Context, file string) (resource, error) {
	record, err := s.recordFor(ctx, file)
	if err != nil {
		return resource{}, err
	}
	sum, ok := record.SHA256()
	if !ok {
		return resource{}, fmt.Errorf("%s cannot be verified: its record has no sha256; ask the publisher to add one", file)
	}
	size, ok := record.Size()
	if !ok {
		size = -1
	}
	return s.proxy.files.resource(hex.EncodeToString(sum[:]), size, func(to *os.File) error {
		s.proxy.downloads <- struct{}{}
		defer func() { <-s.proxy.downloads }()
		return s.view.Archive(s.proxy.ctx, s.subdir, record, func() (io.Writer, error) {
			return io.NewOffsetWriter(to, 0), to.Truncate(0)
		})
	}), nil
}

// recordFor finds the record that vouches for a file, with no help from earlier requests.
func (s *subdirState) recordFor(ctx context.Context, file string) (shard.Record, error) {
	name, err := s.holder(ctx, layout.Namesake(file), file)
	if err != nil {
		return shard.Record{}, err
	}
	if record, found, err := s.recordIn(ctx, name, file); found || err != nil {
		return record, err
	}
	if s.view.IsOwned(name) {
		return shard.Record{}, errAbsent
	}
	if name, err = s.listerOfStray(ctx, file); err != nil {
		return shard.Record{}, err
	}
	if holder, err := s.holder(ctx, name, file); err != nil || holder != name {
		return shard.Record{}, cmp.Or(err, errAbsent)
	}
	record, found, err := s.recordIn(ctx, name, file)
	if !found {
		return record, cmp.Or(err, errAbsent)
	}
	return record, err
}

// recordIn also finds a deprecated record, whose archive lock files still name.
func (s *subdirState) recordIn(ctx context.Context, name, file string) (_ shard.Record, found bool, err error) {
	records, err := s.records(ctx, name)
	if err == nil && slices.Contains(records.Removed, file) {
		records, err = s.sources(ctx, name)
	}
	record, found := repodata.Record(records, file)
	return record, found, err
}

func (s *subdirState) sources(ctx context.Context, name string) (shard.Shard, error) {
	if i := slices.IndexFunc(s.owned, func(r *channel.Repo) bool { return r.Path == layout.Package(name) }); i >= 0 {
		return s.view.Sources(ctx, s.owned[i], s.subdir) // of the same moment as its shard
	}
	repo, err := s.view.Package(ctx, name)
	if err != nil {
		return shard.Shard{}, err
	}
	return s.view.Sources(ctx, repo, s.subdir)
}

// listerOfStray finds a package that lists a file which is not named after it.
// Only all the shards together prove that there is none; each is read once.
func (s *subdirState) listerOfStray(ctx context.Context, file string) (string, error) {
	find := func() string {
		for _, entry := range s.index.Shards {
			if strays, _ := s.proxy.history.straysOf(entry); slices.Contains(strays, file) {
				return entry.Name
			}
		}
		return ""
	}
	if name := find(); name != "" {
		return name, nil
	}
	// One shard that fails must not hide the file in another.
	failures := make([]error, len(s.index.Shards))
	stopped := parallel.Each(ctx, s.view.Concurrency(), s.index.Shards, func(ctx context.Context, i int, entry shard.Entry) error {
		if s.refused[entry.Name] == nil {
			_, failures[i] = s.straysOf(ctx, entry)
		}
		return nil
	})
	if name := find(); name != "" {
		return name, nil
	}
	return "", cmp.Or(cmp.Or(failures...), stopped, errAbsent)
}
