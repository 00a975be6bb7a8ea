package indexfile

import (
	"slices"
	"sort"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile/schema"
)

const pageSize = 256

// Entry leads to the records of one package.
type Entry struct {
	Name           string
	Shard          [32]byte // the hash of the shard that they came from
	Records        int
	block, details block
	// needs is the positions of the specs for which File.Dependents chose it.
	needs []uint32
}

// table is a sorted list of entries in pages, of which a look-up reads one.
type table struct {
	file  *File
	pages []Entry
}

func entriesOf(length int, load func(*schema.Entry, int) bool) []Entry {
	stored, where := new(schema.Entry), new(schema.Block)
	return list(length, func(i int) Entry {
		load(stored, i)
		entry := Entry{Name: text(stored.Name()), Records: int(stored.Records()), block: blockOf(stored.Block(where))}
		if stored.Details(where) != nil {
			entry.details, entry.Shard = blockOf(where), [32]byte(stored.ShardBytes())
		}
		return entry
	})
}

func (t table) page(page Entry) ([]Entry, error) {
	return decode(t.file, page.block, func(data []byte) []Entry {
		stored := schema.GetRootAsPage(data, 0)
		return entriesOf(stored.EntriesLength(), stored.Entries)
	})
}

func (t table) named(spec *matchspec.Spec) (found []Entry, _ error) {
	pages := t.pages
	if spec != nil {
		if name, exact := spec.Name(); exact {
			after := sort.Search(len(pages), func(i int) bool { return pages[i].Name > name })
			pages = pages[max(0, after-1):after]
		}
	}
	for _, page := range pages {
		entries, err := t.page(page)
		if err != nil {
			return nil, err
		}
		found = append(found, slices.DeleteFunc(entries, func(e Entry) bool { return spec != nil && !spec.MatchesName(e.Name) })...)
	}
	return found, nil
}

// needing returns the entries that have needs, which are given by position for
// all of every page.
func (t table) needing(needs [][]uint32) ([]Entry, error) {
	count := 0
	for _, some := range needs {
		count += min(len(some), 1)
	}
	found := make([]Entry, 0, count)
	for i, page := range t.pages {
		needs := needs[i*pageSize:][:pageSize]
		if !slices.ContainsFunc(needs, func(some []uint32) bool { return some != nil }) {
			continue
		}
		entries, err := t.page(page)
		if err != nil {
			return nil, err
		}
		for j, entry := range entries[:min(len(entries), pageSize)] {
			if entry.needs = needs[j]; entry.needs != nil {
				found = append(found, entry)
			}
		}
	}
	return found, nil
}
