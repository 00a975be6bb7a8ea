package proxy

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func (l *listing) findArchive(ctx context.Context, file string) (resource, error) {
	record, err := l.recordFor(ctx, file)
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
	return l.proxy.files.resource(hex.EncodeToString(sum[:]), size, func(to *os.File) error {
		l.proxy.downloads <- struct{}{}
		defer func() { <-l.proxy.downloads }()
		return l.view.Archive(l.proxy.ctx, l.subdir, record, func() (io.Writer, error) {
			return io.NewOffsetWriter(to, 0), to.Truncate(0)
		})
	}), nil
}

// recordFor finds the record that vouches for a file, with no help from earlier requests.
func (l *listing) recordFor(ctx context.Context, file string) (shard.Record, error) {
	name, err := l.winner(ctx, layout.Namesake(file), file)
	if err != nil {
		return shard.Record{}, err
	}
	if record, found, err := l.recordIn(ctx, name, file); found || err != nil {
		return record, err
	}
	if l.view.IsOwned(name) {
		return shard.Record{}, errAbsent
	}
	if name, err = l.holderOfStray(ctx, file); err != nil {
		return shard.Record{}, err
	}
	if winner, err := l.winner(ctx, name, file); err != nil || winner != name {
		return shard.Record{}, cmp.Or(err, errAbsent)
	}
	record, found, err := l.recordIn(ctx, name, file)
	if !found {
		return record, cmp.Or(err, errAbsent)
	}
	return record, err
}

// recordIn also finds a deprecated record, whose archive lock files still name.
func (l *listing) recordIn(ctx context.Context, name, file string) (_ shard.Record, found bool, err error) {
	records, err := l.records(ctx, name)
	if err == nil && slices.Contains(records.Removed, file) {
		records, err = l.sources(ctx, name)
	}
	record, found := recordOf(records, file)
	return record, found, err
}

func (l *listing) sources(ctx context.Context, name string) (shard.Shard, error) {
	repo, err := l.view.Package(ctx, name)
	if err != nil {
		return shard.Shard{}, err
	}
	target := layout.SourceTarget(l.subdir)
	if repo.Targets.Signed.Targets[target] == nil {
		target = layout.ShardTarget(l.subdir)
	}
	if repo.Targets.Signed.Targets[target] == nil {
		return shard.Shard{}, nil
	}
	file, err := l.view.Target(ctx, repo, target)
	if err != nil {
		return shard.Shard{}, err
	}
	return channel.DecodeShard(name, l.subdir, file)
}

// holderOfStray finds a package that lists a file which is not named after it.
// Only all the shards together prove that there is none; each is read once.
func (l *listing) holderOfStray(ctx context.Context, file string) (string, error) {
	find := func() string {
		for _, entry := range l.index.Shards {
			if strays, _ := l.proxy.history.straysOf(entry); slices.Contains(strays, file) {
				return entry.Name
			}
		}
		return ""
	}
	if name := find(); name != "" {
		return name, nil
	}
	var group errgroup.Group
	group.SetLimit(l.view.Concurrency())
	for _, entry := range l.index.Shards {
		if _, known := l.proxy.history.straysOf(entry); !known && ctx.Err() == nil {
			group.Go(func() error {
				_, _, err := l.read(ctx, entry)
				return err
			})
		}
	}
	err := group.Wait()
	if name := find(); name != "" {
		return name, nil
	}
	return "", cmp.Or(err, ctx.Err(), errAbsent)
}
