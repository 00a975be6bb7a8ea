package publish

import (
	"context"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// graphCache is the part of the dependency graph that has been seen since
// hints were last written. It may lag behind other hosts; hints may be stale.
type graphCache struct {
	mu    sync.Mutex
	ids   map[string]int32
	nodes []graphNode
}

type graphNode struct {
	name string
	// loaded is set once the ledger has been asked; a name that it lacks has no edges.
	loaded, exists bool
	edges          []subdirEdges
}

type subdirEdges struct {
	subdir string
	to     []int32
}

func (g *graphCache) id(name string) int32 {
	id, ok := g.ids[name]
	if !ok {
		if g.ids == nil {
			g.ids = map[string]int32{}
		}
		id = int32(len(g.nodes))
		g.ids[name], g.nodes = id, append(g.nodes, graphNode{name: name})
	}
	return id
}

// remember spares reading back what has just been committed.
func (g *graphCache) remember(rows []*ledger.Repo) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, row := range rows {
		g.add(row)
	}
}

func (g *graphCache) add(row *ledger.Repo) {
	name, ok := row.Path.PackageName()
	if !ok {
		return
	}
	node := graphNode{name: name, loaded: true, exists: true}
	for _, entry := range row.Shards {
		edges := subdirEdges{entry.Subdir, make([]int32, len(entry.Depends))}
		for i, dependency := range entry.Depends {
			edges.to[i] = g.id(dependency)
		}
		node.edges = append(node.edges, edges)
	}
	id := g.id(name)
	g.nodes[id] = node
}

func (g *graphCache) forget() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ids, g.nodes = nil, nil
}

// load makes sure of every node that can be reached from the names.
func (g *graphCache) load(ctx context.Context, s *step, names []string) error {
	reached := map[int32]bool{}
	var frontier []int32
	for _, name := range names {
		frontier = append(frontier, g.id(name))
	}
	for len(frontier) > 0 {
		var unknown []string
		for _, id := range frontier {
			if node := &g.nodes[id]; !node.loaded {
				node.loaded, unknown = true, append(unknown, node.name)
			}
		}
		rows, err := s.packageRows(ctx, unknown)
		if err != nil {
			return err
		}
		for _, row := range rows {
			g.add(row)
		}
		frontier = g.unreached(frontier, reached)
	}
	return nil
}

func (g *graphCache) unreached(from []int32, reached map[int32]bool) (next []int32) {
	for _, id := range from {
		for _, edges := range g.nodes[id].edges {
			for _, to := range edges.to {
				if !reached[to] {
					reached[to], next = true, append(next, to)
				}
			}
		}
	}
	return next
}

// closure lists what a client of a subdir will need after the package itself,
// nearest first, and reports whether any of it is more than one step away.
func (g *graphCache) closure(start int32, subdir string, marks []bool) (names []string, deep bool) {
	queue, direct := []int32{start}, 0
	marks[start] = true
	for i := 0; i < len(queue) && len(queue) <= bundle.MaxHints; i++ {
		for _, edges := range g.nodes[queue[i]].edges {
			if edges.subdir != subdir && edges.subdir != layout.Noarch {
				continue
			}
			for _, to := range edges.to {
				if !marks[to] && g.nodes[to].exists {
					marks[to], queue = true, append(queue, to)
				}
			}
		}
		if i == 0 {
			direct = len(queue)
		}
	}
	names = make([]string, len(queue))
	for i, id := range queue {
		marks[id], names[i] = false, g.nodes[id].name
	}
	return names[1:], len(queue) > direct
}

// hints returns a package's hints file, or nil where it would save no round trip.
func (g *graphCache) hints(name string, subdirs []string, marks []bool) []byte {
	noarch, worthwhile := g.closure(g.ids[name], layout.Noarch, marks)
	closures := map[string][]string{layout.Noarch: noarch}
	for _, subdir := range subdirs {
		// A client takes noarch's list for a subdir that has none of its own.
		if names, deep := g.closure(g.ids[name], subdir, marks); len(names) > len(noarch) {
			closures[subdir], worthwhile = names, worthwhile || deep
		}
	}
	if !worthwhile {
		return nil
	}
	return bundle.EncodeHints(closures)
}

// updateHints writes the hints of the packages that were released or renewed.
// Those of their dependents wait for their own turn, as invariant 5 demands.
func (p *Publisher) updateHints(ctx context.Context) error {
	defer p.graph.forget()
	return p.workOff(ctx, ledger.WriteHints, func(s *step, items []ledger.Item) error {
		names := make([]string, len(items))
		for i, item := range items {
			names[i] = item.Name
		}
		slices.Sort(names)
		return s.writeHints(ctx, slices.Compact(names))
	})
}

func (s *step) writeHints(ctx context.Context, names []string) error {
	g := &s.graph
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.load(ctx, s, names); err != nil {
		return err
	}
	var subdirs, obsolete []string
	for subdir := range s.channel.Subdirs {
		if subdir != layout.Noarch {
			subdirs = append(subdirs, subdir)
		}
	}
	marks := sync.Pool{New: func() any { return new(make([]bool, len(g.nodes))) }}
	err := inParallel(ctx, len(names), func(i int) error {
		scratch := marks.Get().(*[]bool)
		defer marks.Put(scratch)
		path, data := layout.Package(names[i]).Hints(), g.hints(names[i], subdirs, *scratch)
		stored, err := s.readUpTo(ctx, path, int64(len(data)))
		switch {
		case data == nil && stored != nil:
			s.record(func(*ledger.Commit) { obsolete = append(obsolete, path) })
		case !slices.Equal(data, stored):
			s.write(stageIndexes, path, data)
		}
		return err
	})
	if len(obsolete) > 0 {
		s.commit.Pending.Deletes = append(s.commit.Pending.Deletes, obsolete)
	}
	return err
}
