package repodata

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Join says how shards are put together. Only Read is needed.
type Join struct {
	// TempDir is where to build, if not in the system's temporary folder.
	TempDir string
	Read    Reader
	// Owned lists, sorted, the packages that the offline key vouches for.
	Owned []string
	// Lost is told of each file that a package lists, and that is left out because it is another's.
	Lost func(name, file, holder string)
	// Next is called before each shard is written.
	Next func()
}

// joiner is step 9 of the client's workflow for one index. It takes the shards in their order.
type joiner struct {
	Join
	index shard.Index
	// strays has the package of each file that is not named after it, by layout.Stem.
	strays map[string]string
	// contested has the packages that a stray could take a file from.
	contested map[string]bool
	// stems has those of the namesakes that have been asked about.
	stems map[string]map[string]bool
}

func newJoiner(index shard.Index, join Join) *joiner {
	return &joiner{join, index, map[string]string{}, map[string]bool{}, map[string]map[string]bool{}}
}

func (j *joiner) noteStray(name, file string) {
	stem := layout.Stem(file)
	j.strays[stem], j.contested[layout.Namesake(stem)] = cmp.Or(j.strays[stem], name), true
}

func (j *joiner) isOwned(name string) bool {
	_, owned := slices.BinarySearch(j.Owned, name)
	return owned
}

// begin takes the strays of owned packages first, so that no online key can take those away.
func (j *joiner) begin(ctx context.Context) error {
	for _, name := range j.Owned {
		records, err := j.read(ctx, name)
		if err != nil {
			return err
		}
		for _, r := range records.Records {
			if layout.Namesake(r.FileName()) != name {
				j.noteStray(name, r.FileName())
			}
		}
	}
	return nil
}

func (j *joiner) read(ctx context.Context, name string) (shard.Shard, error) {
	if entry := Entry(j.index, name); !entry.Gone {
		return j.Read(ctx, entry)
	}
	return shard.Shard{}, nil
}

// join returns the shards of the next entries. alone says that no other package had a bearing on them, nor they on any.
func (j *joiner) join(ctx context.Context, entries []shard.Entry, read Reader) (shards []shard.Shard, alone bool, err error) {
	shards, err = parallel.Map(ctx, window, entries, read)
	alone = true
	for i := 0; i < len(shards) && err == nil; i++ {
		j.next()
		shards[i], err = j.own(ctx, entries[i].Name, shards[i], &alone)
	}
	return shards, alone, err
}

// skip passes over entries that were once joined alone, unless a stray has since come to bear on them.
func (j *joiner) skip(entries []shard.Entry) bool {
	if slices.ContainsFunc(entries, func(e shard.Entry) bool { return j.contested[e.Name] }) {
		return false
	}
	for range entries {
		j.next()
	}
	return true
}

func (j *joiner) next() {
	if j.Next != nil {
		j.Next()
	}
}

// isOrdinary reports whether a file is NAME-VERSION-BUILD.EXT, so that both it and its stem are named after name.
func isOrdinary(name, file string) bool {
	rest, hasPrefix := strings.CutPrefix(file, name+"-")
	_, end, _ := strings.Cut(rest, "-")
	return hasPrefix && strings.Contains(end, ".") && !strings.Contains(end, "-")
}

// own returns a shard without the files of other packages, and clears alone if that was ever in question.
func (j *joiner) own(ctx context.Context, name string, s shard.Shard, alone *bool) (_ shard.Shard, err error) {
	isLost := func(file string, listed bool) bool {
		if err != nil || !j.contested[name] && isOrdinary(name, file) { // nearly every file
			return false
		}
		*alone = false
		var holder string
		if holder, err = j.holder(ctx, name, file); err != nil || holder == name {
			if listed && layout.Namesake(file) != name {
				j.noteStray(name, file)
			}
			return false
		}
		if j.Lost != nil {
			j.Lost(name, file, holder)
		}
		return true
	}
	s.Records = slices.DeleteFunc(s.Records, func(r shard.Record) bool { return isLost(r.FileName(), true) })
	s.Removed = slices.DeleteFunc(s.Removed, func(file string) bool { return isLost(file, false) })
	return s, err
}

func (j *joiner) holder(ctx context.Context, name, file string) (string, error) {
	stem := layout.Stem(file)
	return layout.Listings{
		Owned: j.isOwned,
		Stray: func(string) string { return j.strays[stem] },
		Lists: func(namesake, _ string) (bool, error) {
			if j.stems[namesake] == nil {
				theirs, err := j.read(ctx, namesake)
				if err != nil {
					return false, err
				}
				j.stems[namesake] = map[string]bool{}
				for _, r := range theirs.Records {
					j.stems[namesake][layout.Stem(r.FileName())] = true
				}
			}
			return j.stems[namesake][stem], nil
		},
	}.Holder(name, file)
}
