package query

import (
	"context"
	"runtime"
	"slices"

	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// batchRecords is about how many indexed records are worth a goroutine's while.
const batchRecords = 1024

// manyShards is where reading them takes long enough to be worth a word about the index.
const manyShards = 5000

// Search finds the records that match a spec. A subdir in the spec stands in for
// the default one. If the spec names a package that has no records in the
// subdirs, the error is of kind fault.NotFound.
func Search(ctx context.Context, channel *channel.Channel, q Question, answer Answer) error {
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
	if shards := shardsIn(parts); shards >= manyShards && !q.NoIndex {
		s.view.Notify("this reads %d shards; 'tufshard index' makes such questions fast", shards)
	}
	progress := s.progressOf(parts)
	window := 2 * runtime.GOMAXPROCS(0)
	if shardsIn(parts) > 0 {
		window = s.view.Concurrency()
	}
	// Buffers go round, since a long answer would otherwise be mostly garbage collection.
	spare := make(chan []Match, window)
	for range window {
		spare <- nil
	}
	work := func(ctx context.Context, batch []part) ([]Match, error) { return s.matchBatch(ctx, <-spare, batch) }
	return parallel.InOrder(ctx, batches(parts), window, work, func(batch []part, matches []Match) error {
		progress(batch...)
		err := answer(matches)
		if cap(matches) > 4*batchRecords || q.Whole {
			matches = nil // it would hold on to too much
		}
		spare <- matches[:0]
		return err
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

func (s *session) matchBatch(ctx context.Context, matches []Match, batch []part) (_ []Match, err error) {
	nameStart := 0
	for i, p := range batch {
		partStart := len(matches)
		if i > 0 && batch[i-1].Name != p.Name {
			nameStart = partStart
		}
		if matches, err = s.appendMatches(ctx, matches, p); err != nil {
			return nil, err
		}
		mergeByVersion(matches[nameStart:], partStart-nameStart)
	}
	return matches, nil
}

func (s *session) appendMatches(ctx context.Context, matches []Match, p part) ([]Match, error) {
	if p.stored != nil {
		longer, err := p.file.Select(matches, *p.stored, &p.filter)
		if err == nil {
			return longer, nil
		}
		s.fallBack(p.source, err)
	}
	records, err := s.records(ctx, p.filter.Subdir, p.Entry)
	return p.filter.Select(matches, records), err
}

// mergeByVersion merges the sorted runs before and from middle. Of equal
// versions, the first run's come first.
func mergeByVersion(matches []Match, middle int) {
	if middle == 0 || middle == len(matches) {
		return
	}
	first, second := slices.Clone(matches[:middle]), matches[middle:]
	var a, b matchspec.Version
	for i := 0; len(first) > 0; i++ {
		if len(second) > 0 && reparse(&b, second[0].Version).Compare(reparse(&a, first[0].Version)) < 0 {
			matches[i], second = second[0], second[1:]
		} else {
			matches[i], first = first[0], first[1:]
		}
	}
}

// reparse keeps the last version, since many records in a row share one.
func reparse(last *matchspec.Version, text string) matchspec.Version {
	if last.String() != text {
		*last = matchspec.VersionOf(text)
	}
	return *last
}

func shardsIn(parts []part) (n int) {
	for i := range parts {
		if parts[i].stored == nil {
			n++
		}
	}
	return n
}

// progressOf returns what tells Options.Progress that some more of the parts are done.
func (s *session) progressOf(parts []part) func(more ...part) {
	done, total := 0, shardsIn(parts)
	return func(more ...part) {
		if shards := shardsIn(more); shards > 0 && s.Progress != nil {
			done += shards
			s.Progress(done, total)
		}
	}
}
