package record

import (
	"errors"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// EncodeInfo returns an info object as a canonical map of own and of extra, which is
// a JSON object or nil. If extra is invalid it returns own alone, and the error.
func EncodeInfo(own map[string]string, extra []byte) (msgpack.Value, error) {
	others, err := decodeExtra(extra)
	members := others.ToMap()
	for _, key := range []string{"subdir", "base_url", "shards_base_url", "created_at"} {
		delete(members, key) // extra may not stand in for a field
	}
	for key, value := range own {
		members[key] = msgpack.AppendString(nil, value)
	}
	return AppendMembers(nil, members), err
}

func decodeExtra(text []byte) (msgpack.Value, error) {
	if len(text) == 0 {
		return nil, nil
	}
	extra, err := new(msgpack.Builder).FromJSON(text)
	if err != nil || extra.Kind() != msgpack.Map {
		return nil, errors.Join(errors.New("the extra info is not a JSON object"), err)
	}
	return extra, nil
}
