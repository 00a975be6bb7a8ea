package index

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// UpdateHints writes the hints of the packages that were released or renewed.
// Those of their dependents wait for their own turn, as invariant 5 demands.
func UpdateHints(ctx context.Context, p *txn.Publisher) error {
	defer p.Graph.Forget()
	return p.WorkOff(ctx, ledger.WriteHints, func(tx *txn.Tx, items []ledger.Item) error { return writeHints(ctx, tx, items) })
}

func writeHints(ctx context.Context, tx *txn.Tx, items []ledger.Item) error {
	var names, subdirs, obsolete []string
	for _, item := range items {
		names = append(names, item.Name)
	}
	slices.Sort(names)
	for subdir := range tx.Channel.Subdirs {
		if subdir != layout.Noarch {
			subdirs = append(subdirs, subdir)
		}
	}
	err := tx.Graph.Hints(ctx, tx.Ledger, txn.Workers(), slices.Compact(names), subdirs, func(name string, data []byte) error {
		path := layout.Package(name).Hints()
		stored, err := tx.Tree.ReadUpTo(ctx, path, int64(len(data)))
		switch {
		case data == nil && stored != nil:
			tx.Record(func(*ledger.Commit) { obsolete = append(obsolete, path) })
		case !slices.Equal(data, stored):
			tx.Write(txn.PhaseIndexes, path, data)
		}
		return err
	})
	if len(obsolete) > 0 {
		tx.Commit.Pending.Deletes = append(tx.Commit.Pending.Deletes, obsolete)
	}
	return err
}
