package index

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// previous offers the stored files to the next build, which checks them against the ledger's account.
func previous(ctx context.Context, tx *txn.Tx, subdir string) (repodata.Earlier, error) {
	contents, err := tx.Ledger.RepodataContents(ctx, subdir)
	earlier := repodata.Earlier{Contents: contents, Open: tx.Store.Open}
	if _, inBucket := tx.Store.(store.Bucket); inBucket { // where a request for each shard costs more than parsing does
		earlier.Confirm = func(ctx context.Context, entries []shard.Entry, earlier map[string]shard.Shard) map[string]shard.Shard {
			return confirm(ctx, tx, subdir, entries, earlier)
		}
	}
	return earlier, err
}

// confirm takes a package's records only if they have the digest that the ledger
// gives the indexed shard. So it cannot fail: what it lacks is read from the shards.
func confirm(ctx context.Context, tx *txn.Tx, subdir string, entries []shard.Entry, earlier map[string]shard.Shard) map[string]shard.Shard {
	rows, _ := tx.Ledger.PackageRepos(ctx, slices.Collect(maps.Keys(earlier))...)
	confirmed := map[string]shard.Shard{}
	for _, entry := range entries {
		if row := rows[layout.Package(entry.Name)]; row != nil {
			if signed := row.Shard(subdir); signed.File.SHA256 == entry.SHA256 && signed.ShardDigest() == sha256.Sum256(earlier[entry.Name].Marshal()) {
				confirmed[entry.Name] = earlier[entry.Name]
			}
		}
	}
	return confirmed
}
