package index

import (
	"context"
	"crypto/sha256"
	"io"
	"path"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/spill"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// previous has the shards that the last repodata.json still gives rightly. In a
// bucket, that one file stands in for a request for each shard.
type previous struct {
	*spill.Streams
	ids map[string]int
}

// readPrevious takes a package's records only if they have the digest that the ledger
// gives the indexed shard. So it cannot fail: what it lacks is read from the shards.
func readPrevious(ctx context.Context, tx *txn.Tx, subdir string, index shard.Index) previous {
	const fewShards, memory = 8, 32 << 20
	p := previous{spill.New("", memory), map[string]int{}}
	if _, inBucket := tx.Store.(store.Bucket); !inBucket || len(index.Shards) <= fewShards {
		return p
	}
	file := path.Base(layout.Compressed(layout.Repodata(subdir)))
	_ = txn.ReadStored(ctx, tx.Store, []string{file}, ingest.Options{Subdir: subdir, Verbatim: true}, func(batch *ingest.Batch) error {
		for packages, err := range batch.Chunks() {
			if err == nil {
				err = p.take(ctx, tx, subdir, index, packages)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return p
}

func (p previous) take(ctx context.Context, tx *txn.Tx, subdir string, index shard.Index, packages []ingest.Package) error {
	names := make([]string, len(packages))
	for i, pkg := range packages {
		names[i] = pkg.Name
	}
	rows, err := tx.Ledger.PackageRepos(ctx, names...)
	for _, pkg := range packages {
		row, data := rows[layout.Package(pkg.Name)], pkg.Shards[subdir].Marshal()
		if err != nil || row == nil {
			continue
		}
		if signed := row.Shard(subdir); signed.File.SHA256 == repodata.Entry(index, pkg.Name).SHA256 && signed.ShardDigest() == sha256.Sum256(data) {
			if err = p.Append(len(p.ids), zst.Compress(data)); err == nil {
				p.ids[pkg.Name] = len(p.ids)
			}
		}
	}
	return err
}

func (p previous) shard(name string) (_ shard.Shard, found bool, _ error) {
	id, found := p.ids[name]
	if !found {
		return shard.Shard{}, false, nil
	}
	data, err := io.ReadAll(p.Reader(id))
	if err != nil {
		return shard.Shard{}, true, err
	}
	records, err := shard.Decode(data)
	return records, true, err
}
