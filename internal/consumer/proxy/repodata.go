package proxy

import (
	"context"
	"io"
	"os"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// findListing finds one of repodata.Paths.
func (s *subdirState) findListing(path string) resource {
	return s.proxy.files.resource(digest.Hex(append(s.basis[:], path...)), -1, func(file *os.File) error {
		built, err := s.buildListings()
		if err != nil {
			return err
		}
		defer built.Remove()
		local, err := os.Open(built.Local(path))
		if err != nil {
			return err
		}
		defer local.Close()
		_, err = io.Copy(file, local)
		return err
	})
}

func (s *subdirState) buildListings() (repodata.Files, error) {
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
	// makeSafe knows only owned packages' strays. Build knows each once its shard is written.
	return repodata.Build(s.proxy.ctx, s.index, repodata.Join{Read: read, Owned: s.view.Owned()}, repodata.Earlier{})
}
