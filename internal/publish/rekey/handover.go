package rekey

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Handover returns what an owner needs to take over a name, published or not,
// or to follow a rotation of the freshness secret. It changes nothing.
func Handover(ctx context.Context, p *txn.Publisher, name string) (h owner.Handover, err error) {
	if err := layout.CheckName(name); err != nil {
		return h, fault.Input.Wrap(err)
	}
	err = p.Run(ctx, txn.Rehearsal, func(tx *txn.Tx) error {
		rows, err := tx.Ledger.PackageRepos(ctx, name)
		if err != nil {
			return err
		}
		r := tx.NewRepo(layout.Package(name))
		if row := rows[r.Row.Path]; row != nil {
			r, err = tx.Unpack(row)
		}
		if err == nil {
			h, err = handoverOf(ctx, tx, r)
		}
		return err
	})
	return h, err
}

func handoverOf(ctx context.Context, tx *txn.Tx, r *txn.Repo) (h owner.Handover, err error) {
	h = owner.Handover{Repo: r.Name, Owned: r.Row.Owned, TargetsVersion: r.Targets.Version, Sources: map[string]shard.Shard{}}
	if h.Freshness, err = r.PublicKey(ctx, keys.Freshness, tx.Channel.Secrets.Freshness); err != nil || r.IsNew() {
		h.Floor = tx.Channel.Floor
		return h, err
	}
	root, err := strict.ReadRoot(r.Root().Data)
	h.Root = &root
	for _, entry := range r.Row.Shards {
		if err == nil {
			h.Sources[entry.Subdir], err = patchedSource(ctx, tx, entry)
		}
	}
	return h, err
}

// patchedSource makes today's patches part of the records, since none will apply
// again. What they remove becomes deprecated, so clients see no change.
func patchedSource(ctx context.Context, tx *txn.Tx, entry ledger.Shard) (shard.Shard, error) {
	published, err := tx.Tree.ReadShard(ctx, entry)
	if err != nil || entry.Source.IsZero() {
		return published, err
	}
	source, err := tx.Tree.ReadSource(ctx, entry)
	for _, record := range source.Records {
		if _, hidden := slices.BinarySearch(published.Removed, record.FileName()); hidden {
			published.Records = append(published.Records, record)
		}
	}
	return published, err
}
