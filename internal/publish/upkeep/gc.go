package upkeep

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	// keepIndexCopies is short because every release makes a new copy, and
	// whoever misses one only has to read the catalog again.
	keepIndexCopies = time.Hour
	filesPerGC      = 10000
)

// Collection says what GC deleted, or with DryRun would delete.
type Collection struct {
	DryRun bool     `json:"dry_run"`
	Files  []string `json:"files"`
}

// GC deletes the files that have been superseded for at least keep. It deletes
// only what the ledger has retired, and never a root.
func GC(ctx context.Context, p *txn.Publisher, keep time.Duration, dryRun bool) (Collection, error) {
	result := Collection{DryRun: dryRun}
	warnOfShortKeep(p, keep)
	if !dryRun {
		if err := release.Finish(ctx, p); err != nil {
			return result, err
		}
	}
	candidates, err := retiredFor(ctx, p, keep)
	if err == nil && !dryRun {
		err = p.Ledger.ForgetFormer(ctx, p.Clock().Add(-keep))
	}
	if err != nil {
		return result, err
	}
	err = txn.InPages(p, "collecting", candidates, filesPerGC, func(page []string) error {
		deleted, _, err := collectPage(ctx, p, txn.ModeFor(dryRun), page, keep)
		if err == nil {
			result.Files = append(result.Files, deleted...)
		}
		return err
	})
	if err != nil || dryRun {
		return result, err
	}
	// The transaction first finishes any pending writes, which frees their entries.
	return result, p.RunAlone(ctx, txn.Normal, func(*txn.Tx) error { return p.DropAbandonedSpool(ctx) })
}

func warnOfShortKeep(p *txn.Publisher, keep time.Duration) {
	if lifetime := p.Config.Lifetimes.Timestamp.Duration; keep < lifetime {
		p.Warnf("superseded files are kept for %s, and timestamps last %s: a mirror or a client with a valid timestamp may miss what it names, and undo reaches back no further", keep, lifetime)
	}
}

// collectPage takes a turn of its own, so that releases can get in between pages.
// collected counts the files that are no longer listed as retired, deleted or not.
func collectPage(ctx context.Context, p *txn.Publisher, mode txn.Mode, files []string, keep time.Duration) (deleted []string, collected int, err error) {
	err = p.RunAlone(ctx, mode, func(tx *txn.Tx) (err error) {
		deleted, err = collect(ctx, tx, files, keep)
		collected = len(tx.Commit.Collected)
		return err
	})
	return deleted, collected, err
}

func isIndexCopy(file string) bool {
	return layout.ContentAddressed(file) && strings.Contains(path.Base(file), ".repodata_shards")
}

func isOldEnough(file string, retired, now time.Time, keep time.Duration) bool {
	if isIndexCopy(file) {
		keep = min(keep, keepIndexCopies)
	}
	return !retired.After(now.Add(-keep))
}

// retiredFor lists the files to consider, in the order of deletion.
func retiredFor(ctx context.Context, p *txn.Publisher, keep time.Duration) ([]string, error) {
	now := p.Clock()
	var files []string
	for after := ""; ; {
		page, err := p.Ledger.RetiredBefore(ctx, now.Add(-min(keep, keepIndexCopies)), after)
		if err != nil {
			return nil, err
		}
		if len(page) == 0 {
			slices.SortStableFunc(files, func(a, b string) int { return cmp.Compare(deletionRank(a), deletionRank(b)) })
			return files, nil
		}
		for _, retired := range page {
			if after = retired.Path; isOldEnough(retired.Path, retired.At, now, keep) {
				files = append(files, retired.Path)
			}
		}
	}
}

// deletionRank orders the deletions.
//
// Invariant 3, in reverse: what names a file is deleted before that file.
func deletionRank(file string) int {
	role, _, versioned := layout.Versioned(file)
	switch {
	case role == metadata.SNAPSHOT:
		return 0
	case versioned:
		return 1
	case isIndexCopy(file):
		return 2
	case layout.ContentAddressed(file):
		return 3
	}
	return 4
}

// collect deletes those of the files that the ledger still does not name.
func collect(ctx context.Context, tx *txn.Tx, files []string, keep time.Duration) ([]string, error) {
	// A file may have come back, and been retired again, since it was listed.
	retired, err := tx.Ledger.Retired(ctx, files)
	if err != nil {
		return nil, err
	}
	indexed, err := stillIndexed(ctx, tx)
	if err != nil {
		return nil, err
	}
	retired = slices.DeleteFunc(retired, func(r ledger.Retired) bool { return indexed[r.Path] || !isOldEnough(r.Path, r.At, tx.Now, keep) })
	live, err := liveAmong(ctx, tx, retired)
	if err != nil {
		return nil, err
	}
	groups := make([][]string, deletionRank("")+1)
	err = parallel.Each(ctx, txn.Workers(), retired, func(_ context.Context, _ int, r ledger.Retired) error {
		file := r.Path
		stored, err := tx.Tree.Exists(ctx, file)
		tx.Record(func(c *ledger.Commit) {
			c.Collected = append(c.Collected, file)
			if stored && !live[file] {
				groups[deletionRank(file)] = append(groups[deletionRank(file)], file)
			}
		})
		return err
	})
	for _, group := range groups {
		slices.Sort(group)
	}
	deleted := slices.Concat(groups...)
	if len(deleted) > 0 {
		tx.Commit.Pending.Deletes = groups
		tx.Journal("gc", fmt.Sprintf("%d files", len(deleted)))
	}
	return deleted, err
}
