package repodata

import (
	"slices"
	"strings"

	"github.com/tufshard/tufshard/subrepo/shard"
)

// Entry returns a name's entry in an index. If there is none, the entry is Gone
// and has no hash, which is how a daily or weekly update says so.
func Entry(index shard.Index, name string) shard.Entry {
	i, found := slices.BinarySearchFunc(index.Shards, name, func(e shard.Entry, name string) int { return strings.Compare(e.Name, name) })
	if !found {
		return shard.Entry{Name: name, Gone: true}
	}
	return index.Shards[i]
}
