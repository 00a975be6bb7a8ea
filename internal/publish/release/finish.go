package release

import (
	"context"
	"errors"
	"slices"

	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// IndexBatch is the part of Finish that makes releases visible, for a service
// that runs the rest at its own pace. Its results are those of [index.Cover].
func IndexBatch(ctx context.Context, p *txn.Publisher, halfway func()) (covered int64, err error) {
	err = p.Exclusively(ctx, func() (err error) {
		if err = applyPatches(ctx, p); err == nil {
			covered, err = index.Cover(ctx, p, halfway)
		}
		return err
	})
	return covered, err
}

// Finish does all the work that earlier transactions have left.
func Finish(ctx context.Context, p *txn.Publisher) error {
	return p.Exclusively(ctx, func() error { return FinishLocked(ctx, p) })
}

// FinishLocked is Finish for a caller that is inside [txn.Publisher.Exclusively].
func FinishLocked(ctx context.Context, p *txn.Publisher) error {
	if err := applyPatches(ctx, p); err != nil {
		return err
	}
	return index.Update(ctx, p)
}

// runCommand runs do in its turn, and unless that is a dry run finishes what it leaves.
func runCommand(ctx context.Context, p *txn.Publisher, dryRun bool, do func(*Report) error) (report Report, err error) {
	err = p.Exclusively(ctx, func() error {
		if err := do(&report); err != nil || dryRun {
			return err
		}
		return FinishLocked(ctx, p)
	})
	slices.Sort(report.Packages)
	slices.Sort(report.Files)
	return report, err
}

// unfinished reports whether a change of packages has yet to reach every file.
func unfinished(ctx context.Context, p *txn.Publisher) (bool, error) {
	tx, err := p.Read(ctx)
	if err != nil || tx.Tree.Unwritten != nil {
		return true, err
	}
	for _, kind := range []ledger.TaskKind{ledger.UpdateIndexes, ledger.WriteHints} {
		if tasks, err := p.Ledger.Tasks(ctx, kind, 1); err != nil || len(tasks) > 0 {
			return true, err
		}
	}
	for subdir, index := range tx.Channel.Subdirs {
		if state, err := p.Ledger.Repodata(ctx, subdir); err != nil || p.Config.RepodataJSON && !state.Written.Equal(index.CreatedAt) {
			return true, err
		}
	}
	return false, nil
}

// FinishIfAble is FinishLocked for a host that may hold only the freshness secret.
func FinishIfAble(ctx context.Context, p *txn.Publisher) error {
	err := FinishLocked(ctx, p)
	if errors.Is(err, keyring.ErrMissing) {
		p.Warnf("other work is left unfinished: %v", err)
		return nil
	}
	return err
}
