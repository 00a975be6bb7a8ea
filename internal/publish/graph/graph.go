// Package graph works out hints from the packages' dependencies. Begin at [Cache.Hints].
package graph

import (
	"context"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// Cache is the part of the dependency graph that has been committed or read. It may
// lag behind other hosts; hints may be stale. It is safe for concurrent use.
type Cache struct {
	mu    sync.Mutex
	ids   map[string]int32
	nodes []graphNode
}

// Remember takes rows that were just committed, so that a large import is not read back.
func (g *Cache) Remember(rows []*ledger.Repo) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, row := range rows {
		g.add(row)
	}
}

// Forget empties the cache.
func (g *Cache) Forget() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ids, g.nodes = nil, nil
}

// Hints passes use each name's hints file for these subdirs, in parallel.
// A file is nil where it would save no round trip.
func (g *Cache) Hints(ctx context.Context, l *ledger.Ledger, workers int, names, subdirs []string, use func(name string, file []byte) error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.load(ctx, l, names); err != nil {
		return err
	}
	marks := make([][]bool, workers)
	return parallel.Numbered(ctx, workers, len(names), func(_ context.Context, worker, i int) error {
		if marks[worker] == nil {
			marks[worker] = make([]bool, len(g.nodes))
		}
		return use(names[i], g.hintsOf(names[i], subdirs, marks[worker]))
	})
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

func (g *Cache) id(name string) int32 {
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

func (g *Cache) add(row *ledger.Repo) {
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

// load makes sure of every node that can be reached from the names.
func (g *Cache) load(ctx context.Context, l *ledger.Ledger, names []string) error {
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
		rows, err := l.PackageRepos(ctx, unknown...)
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

func (g *Cache) unreached(from []int32, reached map[int32]bool) (next []int32) {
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
func (g *Cache) closure(start int32, subdir string, marks []bool) (names []string, deep bool) {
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

func (g *Cache) hintsOf(name string, subdirs []string, marks []bool) []byte {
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
