package query

import (
	"context"
	"runtime"
	"slices"

	"github.com/tufshard/tufshard/internal/matchspec"
	"github.com/tufshard/tufshard/internal/remote"
)

// batchRecords is about how many indexed records are worth a goroutine's while.
const batchRecords = 1024

func ask(ctx context.Context, channel *remote.Channel, q Question, answer Answer) error {
	s, err := begin(ctx, channel, q.Options)
	if err != nil {
		return err
	}
	defer s.close()
	parts, err := (&planner{session: s, question: &q}).plan(ctx)
	if err != nil {
		return err
	}
	if err := channel.Save(); err != nil {
		return err
	}
	progress := s.progressOf(parts)
	window := 2 * runtime.GOMAXPROCS(0)
	if progress.total > 0 {
		window = s.view.Concurrency()
	}
	return inOrder(ctx, batches(parts), window, s.matchBatch, func(batch []part, matches []Match) error {
		progress.add(shardsIn(batch))
		return answer(matches)
	})
}

// batches never splits a name, and ends a batch at each download.
func batches(parts []part) (all [][]part) {
	start, weight := 0, 0
	for i, p := range parts {
		if p.stored != nil {
			weight += p.stored.Records
		} else {
			weight += batchRecords
		}
		if last := i == len(parts)-1; last || weight >= batchRecords && parts[i+1].Name != p.Name {
			all, start, weight = append(all, parts[start:i+1]), i+1, 0
		}
	}
	return all
}

func (s *session) matchBatch(ctx context.Context, batch []part) (matches []Match, _ error) {
	nameStart := 0
	for i, p := range batch {
		if i > 0 && batch[i-1].Name != p.Name {
			nameStart = len(matches)
		}
		found, err := s.match(ctx, p)
		if err != nil {
			return nil, err
		}
		inOtherSubdirs := len(matches) > nameStart
		if matches = append(matches, found...); inOtherSubdirs {
			sortByVersion(matches[nameStart:])
		}
	}
	return matches, nil
}

func (s *session) match(ctx context.Context, p part) ([]Match, error) {
	if p.stored != nil {
		matches, err := p.file.Select(*p.stored, p.filter)
		if err == nil {
			return matches, nil
		}
		s.fallBack(p.source, err)
	}
	records, err := s.records(ctx, p.filter.Subdir, p.Entry)
	return p.filter.Select(records), err
}

// sortByVersion leaves equal versions in their order.
func sortByVersion(matches []Match) {
	versions := map[string]matchspec.Version{}
	for i := range matches {
		if _, parsed := versions[matches[i].Version]; !parsed {
			versions[matches[i].Version] = matchspec.VersionOf(matches[i].Version)
		}
	}
	slices.SortStableFunc(matches, func(a, b Match) int { return versions[a.Version].Compare(versions[b.Version]) })
}

func shardsIn(parts []part) (n int) {
	for i := range parts {
		if parts[i].stored == nil {
			n++
		}
	}
	return n
}

// progress counts shards for Options.Progress.
type progress struct {
	done, total int
	report      func(done, total int)
}

func (s *session) progressOf(parts []part) *progress {
	return &progress{total: shardsIn(parts), report: s.Progress}
}

func (p *progress) add(shards int) {
	if p.done += shards; shards > 0 && p.report != nil {
		p.report(p.done, p.total)
	}
}
