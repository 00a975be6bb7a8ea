package shard

import (
	"io"
	"iter"

	"github.com/tufshard/tufshard/internal/codec/listing"
)

// WriteRepodata writes the shards' records as one repodata.json. It ranges over
// shards once, and the same shards in the same order give the same bytes.
// ShardsBaseURL and CreatedAt are left out. Large sections that must wait their
// turn go to the system's temporary folder.
func WriteRepodata(w io.Writer, info Info, shards iter.Seq2[Shard, error]) error {
	return listing.Repodata.Write(w, listing.Info(info), func(yield func(listing.Shard, error) bool) {
		for s, err := range shards {
			if !yield(listing.Shard{Sections: s.sections(), Removed: s.Removed}, err) {
				return
			}
		}
	})
}
