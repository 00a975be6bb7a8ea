package shard

import (
	"errors"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// Info is the info object of an index or of repodata.json.
type Info struct {
	Subdir        string
	BaseURL       string // where the archives are; empty means beside the index
	ShardsBaseURL string // where the shards are
	CreatedAt     string // RFC 3339
	Extra         []byte // a JSON object of the other members, such as channel_relations, or nil
}

// encode returns a canonical map of own and Extra. If Extra is invalid it
// returns own alone, and the error.
func (info Info) encode(own map[string]string) (msgpack.Value, error) {
	extra, err := info.extra()
	members := extra.ToMap()
	for _, key := range []string{"subdir", "base_url", "shards_base_url", "created_at"} {
		delete(members, key) // Extra may not stand in for a field
	}
	for key, value := range own {
		members[key] = msgpack.AppendString(nil, value)
	}
	return record.AppendMembers(nil, members), err
}

func (info Info) extra() (msgpack.Value, error) {
	if len(info.Extra) == 0 {
		return nil, nil
	}
	extra, err := new(msgpack.Builder).FromJSON(info.Extra)
	if err != nil || extra.Kind() != msgpack.Map {
		return nil, errors.Join(errors.New("the extra info is not a JSON object"), err)
	}
	return extra, nil
}
