package query

import (
	"context"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// Match is one record of an answer.
type Match = indexfile.Match

// Question is what Search and WhoNeeds take.
type Question struct {
	Options
	Spec *matchspec.Spec
	// NoIndex reads shards alone.
	NoIndex bool
	// Whole asks for Match.Record.
	Whole bool

	// need is nil for a search.
	need func(dependency string) bool
}

// Answer takes the matches in batches, ordered by name and then by version. It
// must not keep the slice.
type Answer func([]Match) error

// WhoNeeds finds the records with a dependency that overlaps a spec: one that
// some package could satisfy while it matches the spec. A malformed dependency
// on the spec's name counts.
func WhoNeeds(ctx context.Context, channel *channel.Channel, q Question, answer Answer) error {
	name, exact := q.Spec.Name()
	var known sync.Map
	q.need = func(dependency string) bool {
		if exact && !strings.Contains(strings.ToLower(dependency), name) {
			return false
		}
		if needs, ok := known.Load(dependency); ok {
			return needs.(bool)
		}
		needed, spec := indexfile.NameNeeded(dependency)
		needs := needed != "" && q.Spec.MatchesName(needed) && (spec == nil || spec.Overlaps(q.Spec))
		known.Store(strings.Clone(dependency), needs)
		return needs
	}
	return Search(ctx, channel, q, answer)
}

// names selects the packages that can be in the answer. Nil is all.
func (q *Question) names() *matchspec.Spec {
	if q.need != nil {
		return nil
	}
	return q.Spec
}

func (q *Question) concerns(name string) bool { return q.need != nil || q.Spec.MatchesName(name) }

// onlyName returns the package, if only one can be in the answer.
func (q *Question) onlyName() (string, bool) {
	name, exact := q.Spec.Name()
	return name, exact && q.need == nil
}

// candidates returns the packages of an index that are worth reading.
func (q *Question) candidates(file *indexfile.File) ([]indexfile.Entry, error) {
	if q.need != nil {
		return file.Dependents(q.Spec, q.need)
	}
	return file.Packages(q.Spec)
}
