package indexfile

import (
	"slices"
	"sort"

	"github.com/tufshard/tufshard/internal/matchspec"
	"github.com/tufshard/tufshard/internal/query/indexfile/schema"
)

const pageSize = 256

// Entry leads to the records of one package.
type Entry struct {
	Name    string
	Shard   [32]byte // the hash of the shard that they came from
	Records int
	block   block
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
		copy(entry.Shard[:], stored.ShardBytes())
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

// marked returns the entries whose positions are true. There is a mark for
// every position of every page.
func (t table) marked(marks []bool) (found []Entry, _ error) {
	for i, page := range t.pages {
		marks := marks[i*pageSize:][:pageSize]
		if !slices.Contains(marks, true) {
			continue
		}
		entries, err := t.page(page)
		if err != nil {
			return nil, err
		}
		for j, entry := range entries {
			if j < pageSize && marks[j] {
				found = append(found, entry)
			}
		}
	}
	return found, nil
}
