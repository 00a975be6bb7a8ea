package publish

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
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	// keepIndexCopies is short because every release makes a new copy, and
	// whoever misses one only has to read the catalog again.
	keepIndexCopies = time.Hour
	// keepSpooled is far longer than any run between spooling and its commit.
	keepSpooled = week
	filesPerGC  = 10000
)

// Collection says what GC deleted, or with DryRun would delete.
type Collection struct {
	DryRun bool     `json:"dry_run"`
	Files  []string `json:"files"`
}

// GC deletes the files that have been superseded for at least keep. It deletes
// only what the ledger has retired, and never a root.
func (p *Publisher) GC(ctx context.Context, keep time.Duration, dryRun bool) (Collection, error) {
	result := Collection{DryRun: dryRun}
	if !dryRun {
		if err := p.exclusively(ctx, func() error { return p.finish(ctx) }); err != nil {
			return result, err
		}
	}
	err := p.collectAll(ctx, keep, &result)
	return result, err
}

// collectAll takes its turn for each page, so that releases can get in between.
func (p *Publisher) collectAll(ctx context.Context, keep time.Duration, result *Collection) error {
	candidates, err := p.retiredFor(ctx, keep)
	if err != nil {
		return err
	}
	done := 0
	for page := range slices.Chunk(candidates, filesPerGC) {
		var deleted []string
		err := p.exclusively(ctx, func() error {
			return p.step(ctx, modeFor(result.DryRun), func(s *step) (err error) {
				deleted, err = s.collect(ctx, page, keep)
				return err
			})
		})
		if err != nil {
			return err
		}
		result.Files, done = append(result.Files, deleted...), done+len(page)
		p.progress("collecting", done, len(candidates))
	}
	if result.DryRun {
		return nil
	}
	return p.exclusively(ctx, func() error { return p.step(ctx, normal, func(s *step) error { return s.dropAbandonedSpool(ctx) }) })
}

// dropAbandonedSpool relies on its step to have finished all pending writes.
func (s *step) dropAbandonedSpool(ctx context.Context) error {
	names, err := s.spool.before(ctx, time.Now().Add(-keepSpooled))
	if err != nil {
		return err
	}
	return s.spool.drop(ctx, names)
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
func (p *Publisher) retiredFor(ctx context.Context, keep time.Duration) ([]string, error) {
	now := p.options.Now()
	var files []string
	for after := ""; ; {
		page, err := p.ledger.RetiredBefore(ctx, now.Add(-min(keep, keepIndexCopies)), after)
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

// deletionRank puts what names a file before that file: invariant 3 in reverse.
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
func (s *step) collect(ctx context.Context, files []string, keep time.Duration) ([]string, error) {
	// A file may have come back, and been retired again, since it was listed.
	retired, err := s.ledger.Retired(ctx, files)
	if err != nil {
		return nil, err
	}
	indexed, err := s.stillIndexed(ctx)
	if err != nil {
		return nil, err
	}
	retired = slices.DeleteFunc(retired, func(r ledger.Retired) bool { return indexed[r.Path] || !isOldEnough(r.Path, r.At, s.now, keep) })
	live, err := s.liveAmong(ctx, retired)
	if err != nil {
		return nil, err
	}
	groups := make([][]string, deletionRank("")+1)
	err = inParallel(ctx, len(retired), func(i int) error {
		file := retired[i].Path
		stored, err := s.exists(ctx, file)
		s.record(func(c *ledger.Commit) {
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
		s.commit.Pending.Deletes = groups
		s.journal("gc", fmt.Sprintf("%d files", len(deleted)))
	}
	return deleted, err
}
