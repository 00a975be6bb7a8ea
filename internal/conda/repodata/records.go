package repodata

import (
	"net/url"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Record finds a file's record in a decoded shard.
func Record(records shard.Shard, file string) (shard.Record, bool) {
	i, found := slices.BinarySearchFunc(records.Records, file, func(r shard.Record, file string) int { return strings.Compare(r.FileName(), file) })
	if !found {
		return shard.Record{}, false
	}
	return records.Records[i], true
}

// Unhashed returns the files whose records have no SHA-256, so that nothing vouches for their bytes.
func Unhashed(records shard.Shard) (files []string) {
	for _, r := range records.Records {
		if _, ok := r.SHA256(); !ok {
			files = append(files, r.FileName())
		}
	}
	return files
}

// Localize makes a client ask for each record's archive by its own file name, where the
// listing says that archives are. It changes the shard in place.
func Localize(records shard.Shard) error {
	for i, public := range records.Records {
		r := record.Record(public)
		changes := map[string]msgpack.Value{}
		for key, value := range r.Fields().Members() {
			switch {
			case string(key) == "fn" && string(value.Bytes()) != r.FileName():
				changes["fn"] = msgpack.AppendString(nil, r.FileName())
			case string(key) == "url" && layout.IsArchive(r.FileName()):
				changes["url"] = msgpack.AppendNil(nil)
			case string(key) == "url": // a wheel must have one
				changes["url"] = msgpack.AppendString(nil, url.PathEscape(r.FileName()))
			}
		}
		if len(changes) == 0 {
			continue
		}
		r, err := new(record.Parser).Change(r, record.AppendMembers(nil, changes))
		if err != nil {
			return err
		}
		records.Records[i] = shard.Record(r)
	}
	return nil
}
