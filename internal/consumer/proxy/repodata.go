package proxy

import (
	"context"
	"encoding/hex"
	"os"

	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func (s *subdirState) findRepodata(context.Context) (resource, error) {
	return s.proxy.files.resource(hex.EncodeToString(s.basis[:])+"-json", -1, s.writeRepodata), nil
}

func (s *subdirState) findCompressedRepodata(ctx context.Context) (resource, error) {
	plain, err := s.findRepodata(ctx)
	return s.proxy.files.resource(plain.tag+"-zst", -1, func(file *os.File) error {
		content, release, err := plain.open(s.proxy.ctx)
		if err != nil {
			return err
		}
		defer release()
		return repodata.Compress(file, content)
	}), err
}

func (s *subdirState) writeRepodata(file *os.File) error {
	read := func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
		if s.refused[entry.Name] != nil {
			return s.placeholder(entry.Name)
		}
		records, _, err := s.read(ctx, entry)
		if err != nil {
			return records, err
		}
		return s.makeSafe(ctx, entry.Name, records)
	}
	// makeSafe knows only owned packages' strays. Write knows each once its shard is written.
	return repodata.Write(s.proxy.ctx, file, s.index, repodata.Join{Read: read, Owned: s.view.Owned()})
}
