package upkeep

import (
	"context"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

// Notices returns the channel's notices, newest first.
func Notices(ctx context.Context, p *txn.Publisher) ([]notices.Notice, error) {
	tx, err := p.Read(ctx)
	if err != nil {
		return nil, err
	}
	return notices.Decode(tx.Channel.Subdirs[layout.Noarch].Notices)
}

// AddNotice posts a notice, and drops those that have expired. It goes first, since conda shows only the first few.
func AddNotice(ctx context.Context, p *txn.Publisher, notice notices.Notice) error {
	return changeNotices(ctx, p, func(tx *txn.Tx, all []notices.Notice) ([]notices.Notice, error) {
		tx.Journal("notice", "added "+notice.ID)
		return slices.Insert(slices.DeleteFunc(all, func(n notices.Notice) bool { return n.Expired(tx.Now) }), 0, notice), nil
	})
}

// RemoveNotice takes a notice down.
func RemoveNotice(ctx context.Context, p *txn.Publisher, id string) error {
	return changeNotices(ctx, p, func(tx *txn.Tx, all []notices.Notice) ([]notices.Notice, error) {
		i := slices.IndexFunc(all, func(n notices.Notice) bool { return n.ID == id })
		if i < 0 {
			return nil, fmt.Errorf("there is no notice %.80q; see 'tufshard notice list'", id)
		}
		tx.Journal("notice", "removed "+id)
		return slices.Delete(all, i, i+1), nil
	})
}

func changeNotices(ctx context.Context, p *txn.Publisher, change func(*txn.Tx, []notices.Notice) ([]notices.Notice, error)) error {
	return p.Exclusively(ctx, func() error {
		// Earlier work goes first, since no index may list a name before a bin does.
		if err := release.FinishLocked(ctx, p); err != nil {
			return err
		}
		var replacesOwn bool
		err := p.Run(ctx, txn.Normal, func(tx *txn.Tx) error {
			state := tx.Channel.Subdirs[layout.Noarch]
			stored, err := tx.Tree.Exists(ctx, layout.Notices)
			if err != nil {
				return err
			}
			replacesOwn = stored && state.Notices == nil
			all, err := notices.Decode(state.Notices)
			if err == nil {
				all, err = change(tx, all)
			}
			if err == nil {
				state.Notices, err = notices.Encode(all)
			}
			if err != nil {
				return fault.Input.Wrap(err)
			}
			// One commit changes and signs, so a host without the secret leaves nothing waiting.
			state.Stale = true
			return index.UpdateIndexes(ctx, tx)
		})
		if err != nil {
			return err
		}
		if replacesOwn {
			p.Warnf("the unsigned %s that was in the store is replaced", layout.Notices)
		}
		return release.FinishLocked(ctx, p)
	})
}
