package record

import (
	"bytes"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// Change returns r with changes merged in: objects are merged, nil deletes, and
// anything else replaces. changes is an intact map of limited depth.
func (p *Parser) Change(r Record, changes msgpack.Value) (Record, error) {
	return p.FromMsgpack(r.Place(), Merge(r.fields, changes))
}

// With returns r with some fields replaced, or with a nil value deleted.
func (p *Parser) With(r Record, place Place, fields map[string]msgpack.Value) (Record, error) {
	members := r.fields.ToMap()
	maps.Copy(members, fields)
	maps.DeleteFunc(members, func(_ string, value msgpack.Value) bool { return value == nil })
	return p.FromMsgpack(place, AppendMembers(nil, members))
}

// Merge is Change on bare maps. It leaves nil members in, for a Builder to drop.
func Merge(base, changes msgpack.Value) msgpack.Value {
	members := base.ToMap()
	for key, value := range changes.Members() {
		if old := members[string(key)]; old.Kind() == msgpack.Map && value.Kind() == msgpack.Map {
			value = Merge(old, value)
		}
		members[string(key)] = value
	}
	return AppendMembers(make([]byte, 0, len(base)+len(changes)), members)
}

// AppendMembers appends a map with its keys in order.
func AppendMembers(dst []byte, members map[string]msgpack.Value) []byte {
	dst = msgpack.AppendMap(dst, len(members))
	for _, key := range slices.Sorted(maps.Keys(members)) {
		dst = append(msgpack.AppendString(dst, key), members[key]...)
	}
	return dst
}

// SameField reports whether two records have the same value, or none, for a field.
func SameField(a, b Record, field string) bool {
	return bytes.Equal(a.fields.Get(field), b.fields.Get(field))
}
