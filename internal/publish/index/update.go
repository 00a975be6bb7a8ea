// Package index does what follows a release, from the tasks that it has left. Begin
// at [Update], which signs the top-level repo (top.go), then the catalog with its
// indexes (indexes.go), and then writes what nothing signs (hints.go, repodata.go).
package index

import (
	"cmp"
	"context"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/frontpage"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// Cover brings the top-level repo, the catalog and the indexes up to all that is
// signed, and returns a revision that they cover. It calls halfway when the
// top-level repo is done.
func Cover(ctx context.Context, p *txn.Publisher, halfway func()) (covered int64, err error) {
	for covered == 0 && err == nil {
		if err := UpdateTop(ctx, p); err != nil {
			return 0, err
		}
		halfway()
		err = p.Run(ctx, txn.Normal, func(tx *txn.Tx) error {
			covered = 0
			// Another host may have signed a new name just now, and no index may list it before a bin does.
			anchors, err := tx.Ledger.Tasks(ctx, ledger.SignAnchors, 1)
			later, laterErr := leftToAnotherHost(ctx, tx)
			if err = cmp.Or(err, laterErr); err != nil || len(anchors) > 0 && !later {
				return err
			}
			description, err := describeChannel(tx)
			if err != nil || ledger.BlobOf(description) != tx.Channel.Description {
				return err
			}
			covered = tx.Channel.Revision
			return UpdateIndexes(ctx, tx)
		})
	}
	return covered, err
}

// Check has the next Cover and UpdateRepodata make anew what is missing
// or altered, or with all, everything.
func Check(ctx context.Context, p *txn.Publisher, all bool) error {
	return p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
		for subdir, state := range tx.Channel.Subdirs {
			damaged, err := Damaged(ctx, tx, subdir)
			if err == nil {
				err = checkRepodata(ctx, tx, subdir)
			}
			if err != nil {
				return err
			}
			state.Stale = state.Stale || all || len(damaged) > 0
		}
		return frontpage.Restore(ctx, tx)
	})
}

// Damaged returns those of a subdir's Files of which a copy is missing or altered, and notices.json if that is.
func Damaged(ctx context.Context, tx *txn.Tx, subdir string) (targets []string, err error) {
	for target, file := range Files(subdir, tx.Channel.Subdirs[subdir]) {
		for _, path := range []string{target, layout.Hashed(target, file.SHA256)} {
			if _, err := tx.Tree.ReadBlob(ctx, path, file); txn.IsDamage(err) {
				targets = append(targets, target)
			} else if err != nil {
				return nil, err
			}
		}
	}
	if notices := tx.Channel.Subdirs[subdir].Notices; notices != nil {
		if intact, err := tx.Tree.Holds(ctx, layout.Notices, notices); !intact {
			return append(targets, layout.Notices), err
		}
	}
	return targets, nil
}

func checkRepodata(ctx context.Context, tx *txn.Tx, subdir string) error {
	for _, path := range repodata.Paths(subdir) {
		if stored, err := tx.Tree.Exists(ctx, path); err != nil {
			return err
		} else if !stored && tx.Config.RepodataJSON {
			return tx.Ledger.RepodataLost(ctx, subdir)
		}
	}
	return nil
}

// Stale reports whether Cover has work that no task shows.
func Stale(ctx context.Context, p *txn.Publisher) (bool, error) {
	channel, err := p.Ledger.Channel(ctx)
	if err != nil {
		return false, err
	}
	for _, state := range channel.Subdirs {
		if state.Stale || state.Index.IsZero() {
			return true, nil
		}
	}
	return false, nil
}

// RepodataBehind reports whether some repodata.json lacks what was indexed by
// a time, or should be deleted.
func RepodataBehind(ctx context.Context, p *txn.Publisher, by time.Time) (bool, error) {
	channel, err := p.Ledger.Channel(ctx)
	if err != nil {
		return false, err
	}
	for subdir, index := range channel.Subdirs {
		state, err := p.Ledger.Repodata(ctx, subdir)
		behind := !state.Claimed.IsZero()
		if p.Config.RepodataJSON {
			behind = !state.Written.Equal(index.CreatedAt) && state.Written.Before(by)
		}
		if err != nil || behind {
			return err == nil, err
		}
	}
	return false, nil
}

// Update brings all that follows a release up to date. Call it inside [txn.Publisher.Exclusively].
//
// Invariant 3, across transactions: the sub-repos are written by now, and the
// top-level repo goes before the catalog, and that before what stock clients read.
func Update(ctx context.Context, p *txn.Publisher) error {
	if err := UpdateTop(ctx, p); err != nil {
		return err
	}
	if err := p.Run(ctx, txn.Normal, func(tx *txn.Tx) error { return UpdateIndexes(ctx, tx) }); err != nil {
		return err
	}
	if err := UpdateHints(ctx, p); err != nil {
		return err
	}
	return UpdateRepodata(ctx, p, func() {})
}
