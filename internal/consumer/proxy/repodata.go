package proxy

import (
	"context"
	"encoding/hex"
	"os"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func (l *listing) findRepodata(context.Context) (resource, error) {
	return l.proxy.files.resource(hex.EncodeToString(l.basis[:])+"-json", -1, l.writeRepodata), nil
}

func (l *listing) findCompressedRepodata(ctx context.Context) (resource, error) {
	plain, err := l.findRepodata(ctx)
	return l.proxy.files.resource(plain.tag+"-zst", -1, func(file *os.File) error {
		content, release, err := plain.open(l.proxy.ctx)
		if err != nil {
			return err
		}
		defer release()
		return repodata.Compress(file, content)
	}), err
}

func (l *listing) writeRepodata(file *os.File) error {
	read := func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
		records, _, err := l.read(ctx, entry)
		if err == nil {
			records, _, err = l.makeSafe(ctx, entry.Name, records)
		}
		return records, err
	}
	// Two packages can still share a file that is named after neither. The first gets it.
	taken := map[string]bool{}
	return repodata.Write(l.proxy.ctx, file, l.index, read, func(records shard.Shard) shard.Shard {
		records.Records = slices.DeleteFunc(records.Records, func(r shard.Record) bool {
			if layout.Namesake(r.FileName()) == r.Name() {
				return false
			}
			again := taken[r.FileName()]
			taken[r.FileName()] = true
			return again
		})
		return records
	})
}
