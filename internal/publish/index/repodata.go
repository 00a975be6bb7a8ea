package publish

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// updateRepodata brings each repodata.json up to its subdir's index. It signs
// and commits nothing, so it may run beside other work.
func (p *Publisher) updateRepodata(ctx context.Context) error {
	s, err := p.reader(ctx)
	if err != nil {
		return err
	}
	for _, subdir := range slices.Sorted(maps.Keys(s.channel.Subdirs)) {
		state, err := p.ledger.Repodata(ctx, subdir)
		index := s.channel.Subdirs[subdir]
		switch {
		case err != nil:
		case !p.config.RepodataJSON && !state.Claimed.IsZero():
			err = p.deleteRepodata(ctx, subdir)
		case p.config.RepodataJSON && !index.Index.IsZero() && !state.Written.Equal(index.CreatedAt):
			if err = s.unlessOvertaken(ctx, s.checkTree(ctx)); err == nil || errors.Is(err, ledger.ErrStale) {
				err = s.writeRepodata(ctx, subdir, func(_, _ string) (bool, error) { return true, nil })
			}
		}
		if err != nil && !errors.Is(err, ledger.ErrStale) {
			return err
		}
	}
	return nil
}

// reader returns a step that only reads, and that sees the files of a commit
// which another publisher is still writing.
func (p *Publisher) reader(ctx context.Context) (*step, error) {
	channel, err := p.ledger.Channel(ctx)
	if err != nil {
		return nil, err
	}
	s := p.newStep(rehearsal, channel)
	return s, s.finishEarlierWrites(ctx)
}

func (p *Publisher) deleteRepodata(ctx context.Context, subdir string) error {
	if err := p.store.Delete(ctx, []string{layout.Repodata(subdir), layout.Compressed(layout.Repodata(subdir))}); err != nil {
		return err
	}
	return p.ledger.ForgetRepodata(ctx, subdir)
}

// writeRepodata builds a subdir's two files, and stores those that needed asks for.
func (s *step) writeRepodata(ctx context.Context, subdir string, needed func(path, local string) (bool, error)) error {
	createdAt := s.channel.Subdirs[subdir].CreatedAt
	claim := func(ctx context.Context) error { return s.ledger.ClaimRepodata(ctx, subdir, createdAt) }
	if err := claim(ctx); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "tufshard-repodata-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	files, err := s.buildRepodata(ctx, subdir, dir)
	files = slices.DeleteFunc(files, func(file store.File) bool {
		write := false
		if err == nil {
			write, err = needed(file.Path, file.Source)
		}
		return !write
	})
	if err == nil {
		err = s.store.Write(ctx, [][]store.File{files}, claim)
	}
	if err != nil {
		return err
	}
	return s.ledger.RepodataWritten(ctx, subdir, createdAt)
}

// buildRepodata writes a subdir's repodata.json and its compressed copy into dir.
func (s *step) buildRepodata(ctx context.Context, subdir, dir string) ([]store.File, error) {
	index, err := s.publishedIndex(ctx, subdir)
	if err != nil {
		return nil, err
	}
	plain, err := os.CreateTemp(dir, "")
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	buffered := bufio.NewWriterSize(plain, 1<<20)
	done := 0
	read := func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
		return s.readIndexed(ctx, subdir, entry)
	}
	err = repodata.Write(ctx, buffered, index, read, func(one shard.Shard) shard.Shard {
		done++
		s.progress("writing "+layout.Repodata(subdir), done, len(index.Shards))
		return one
	})
	if err != nil {
		return nil, err
	}
	if err := buffered.Flush(); err != nil {
		return nil, err
	}
	packed := plain.Name() + ".zst"
	return []store.File{
		{Path: layout.Repodata(subdir), Source: plain.Name(), Replace: true},
		{Path: layout.Compressed(layout.Repodata(subdir)), Source: packed, Replace: true},
	}, compressFile(plain, packed)
}

func compressFile(source *os.File, path string) error {
	size, err := source.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(repodata.Compress(out, io.NewSectionReader(source, 0, size)), out.Close())
}

func (s *step) readIndexed(ctx context.Context, subdir string, entry shard.Entry) (shard.Shard, error) {
	path := layout.Shard(subdir, entry.SHA256)
	data, err := s.readUpTo(ctx, path, shard.MaxSize)
	if err != nil {
		return shard.Shard{}, err
	}
	if sha256.Sum256(data) != entry.SHA256 {
		return shard.Shard{}, fault.Verification.Errorf("%s, the shard of %s, is %w; repair the tree with 'tufshard reindex'", path, entry.Name, errDamaged)
	}
	return shard.Decode(data)
}
