package index

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// graph is the part of the dependency graph that has been read for one run of
// UpdateHints. It may lag behind other hosts; hints may be stale.
type graph struct {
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

func (g *graph) id(name string) int32 {
	id, ok := g.ids[name]
	if !ok {
		id = int32(len(g.nodes))
		g.ids[name], g.nodes = id, append(g.nodes, graphNode{name: name})
	}
	return id
}

func (g *graph) add(row *ledger.Repo) {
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
func (g *graph) load(ctx context.Context, tx *txn.Tx, names []string) error {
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
		rows, err := tx.Ledger.PackageRepos(ctx, unknown...)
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

func (g *graph) unreached(from []int32, reached map[int32]bool) (next []int32) {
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
func (g *graph) closure(start int32, subdir string, marks []bool) (names []string, deep bool) {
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
func (g *graph) hints(name string, subdirs []string, marks []bool) []byte {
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

// UpdateHints writes the hints of the packages that were released or renewed.
// Those of their dependents wait for their own turn, as invariant 5 demands.
func UpdateHints(ctx context.Context, p *txn.Publisher) error {
	g := &graph{ids: map[string]int32{}}
	return p.WorkOff(ctx, ledger.WriteHints, func(tx *txn.Tx, items []ledger.Item) error {
		names := make([]string, len(items))
		for i, item := range items {
			names[i] = item.Name
		}
		slices.Sort(names)
		return g.writeHints(ctx, tx, slices.Compact(names))
	})
}

func (g *graph) writeHints(ctx context.Context, tx *txn.Tx, names []string) error {
	if err := g.load(ctx, tx, names); err != nil {
		return err
	}
	var subdirs, obsolete []string
	for subdir := range tx.Channel.Subdirs {
		if subdir != layout.Noarch {
			subdirs = append(subdirs, subdir)
		}
	}
	marks := make([][]bool, txn.Workers())
	err := parallel.Numbered(ctx, len(marks), len(names), func(_ context.Context, worker, i int) error {
		if marks[worker] == nil {
			marks[worker] = make([]bool, len(g.nodes))
		}
		path, data := layout.Package(names[i]).Hints(), g.hints(names[i], subdirs, marks[worker])
		stored, err := tx.Tree.ReadUpTo(ctx, path, int64(len(data)))
		switch {
		case data == nil && stored != nil:
			tx.Record(func(*ledger.Commit) { obsolete = append(obsolete, path) })
		case !slices.Equal(data, stored):
			tx.Write(txn.PhaseIndexes, path, data)
		}
		return err
	})
	if len(obsolete) > 0 {
		tx.Commit.Pending.Deletes = append(tx.Commit.Pending.Deletes, obsolete)
	}
	return err
}
