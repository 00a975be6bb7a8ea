package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// AdoptOwned gives the ledger what a package's owner has signed under an offline-signed anchor,
// where the tree has more of that. It is for a revocation, which signs the rest from the ledger.
func AdoptOwned(ctx context.Context, tx *txn.Tx, path layout.Repo, anchor subrepo.Target) error {
	rows, err := tx.Ledger.Repos(ctx, path)
	if err != nil {
		return err
	}
	known, claimed := cmp.Or(rows[path], &ledger.Repo{}), false
	if known.Owned {
		r, err := tx.Unpack(known)
		if err != nil {
			return err
		}
		claimed = r.IsAnchoredIn(map[string]subrepo.Target{path.AnchorTarget(): anchor})
	}
	found, odd, err := surveyOwned(ctx, tx, path, anchor)
	name, _ := path.PackageName()
	switch {
	case claimed && (errors.Is(err, fault.Verification) || err == nil && (found.Targets.Version <= known.Targets.Version || found.Root().Version < known.Root().Version)):
		return nil
	case err != nil:
		return fmt.Errorf("the claim of %s cannot be kept: %w; copy its files back from a mirror, or run 'tufshard owner release %[1]s'", name, err)
	case tx.Mode == txn.Rehearsal:
		return nil
	}
	// A thief's snapshot may name anything, and may be far ahead.
	found.Row.Floors = map[string]int64{metadata.SNAPSHOT: known.Snapshot.Version, metadata.TIMESTAMP: max(known.Timestamp.Version, found.Snapshot.Version)}
	if found.HasSecret(ctx, keys.Freshness) {
		if err := found.Sign(ctx, txn.Roles{Snapshot: true}, nil); err != nil {
			return err
		}
	}
	found.Save()
	for _, entry := range slices.Concat(known.Shards, found.Row.Shards) {
		tx.Leave(ledger.UpdateIndexes, ledger.Item{Name: name, Subdir: entry.Subdir, File: found.Row.Shard(entry.Subdir).File})
		tx.Channel.Subdirs[entry.Subdir] = cmp.Or(tx.Channel.Subdirs[entry.Subdir], &ledger.Subdir{})
	}
	for _, key := range odd {
		tx.Commit.OddFiles[key] = name
	}
	tx.Journal("revoke", fmt.Sprintf("kept targets %d of the owner of %s", found.Targets.Version, name))
	return nil
}

func surveyOwned(ctx context.Context, tx *txn.Tx, path layout.Repo, anchor subrepo.Target) (*txn.Repo, []ledger.FileKey, error) {
	listing, err := List(ctx, tx.Store, path.Dir())
	if err != nil {
		return nil, nil, err
	}
	found, _, err := surveySubrepo(ctx, tx, listing, path, blobOf(anchor))
	if err != nil {
		return nil, nil, err
	}
	found.Row.Owned = true
	secrets, err := tx.Secrets.All(ctx, keys.Freshness)
	entries, entriesErr := entriesIn(found.Targets.Data)
	if err = cmp.Or(err, entriesErr); err == nil {
		err = identifySecrets(found, map[keys.Role][]*keys.Secret{keys.Freshness: secrets})
	}
	if err != nil {
		return nil, nil, err
	}
	odd, err := surveyShards(ctx, tx, found, entries)
	return found, odd, err
}
