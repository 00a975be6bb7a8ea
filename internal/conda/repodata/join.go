package repodata

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Join says how shards are put together. Only Read is needed.
type Join struct {
	Read Reader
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
	// stems has those of the namesakes that have been asked about.
	stems map[string]map[string]bool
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
				j.strays[layout.Stem(r.FileName())] = cmp.Or(j.strays[layout.Stem(r.FileName())], name)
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

// own returns a shard without the files of other packages.
func (j *joiner) own(ctx context.Context, name string, s shard.Shard) (_ shard.Shard, err error) {
	isLost := func(file string, listed bool) bool {
		rest, hasPrefix := strings.CutPrefix(file, name+"-")
		if err != nil || len(j.strays) == 0 && hasPrefix && strings.Count(rest, "-") == 1 { // nearly every file
			return false
		}
		var holder string
		if holder, err = j.holder(ctx, name, file); err != nil || holder == name {
			if listed && layout.Namesake(file) != name {
				j.strays[layout.Stem(file)] = name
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
