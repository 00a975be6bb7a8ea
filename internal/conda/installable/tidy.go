package installable

import (
	"bytes"
	"strings"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

// Tidy trims a record's padded dependencies, and lists it under v3 if older clients must not see it.
func Tidy(parser *record.Parser, r record.Record) (record.Record, error) {
	place, trimmed := r.Place(), Trimmed(r.Fields())
	if needsV3(r, r.Fields().Get("schema_version")) {
		extension := archive.Extension(place.Key)
		place = record.Place{Extension: place.Key[len(place.Key)-len(extension)+1:], Key: place.Key[:len(place.Key)-len(extension)]}
	}
	if trimmed == nil && place == r.Place() {
		return r, nil
	}
	return parser.With(r, place, trimmed)
}

// needsV3 is CEP 48.
func needsV3(r record.Record, schemaVersion msgpack.Value) bool {
	n, _ := schemaVersion.Int()
	return n >= 3 && r.Section() != record.SectionV3
}

// Trimmed returns those fields of a record or a patch that have padded or empty specs, without them.
func Trimmed(fields msgpack.Value) (trimmed map[string]msgpack.Value) {
	for key, value := range fields.Members() {
		switch string(key) {
		case "depends", "constrains", "extra_depends", "run_exports":
			if isPadded(value) {
				if trimmed == nil {
					trimmed = map[string]msgpack.Value{}
				}
				trimmed[string(key)] = trim(value)
			}
		}
	}
	return trimmed
}

// isPadded takes a spec, a list of them, or a map of those.
func isPadded(value msgpack.Value) bool {
	if spec, _, ok := value.CutString(); ok {
		return len(spec) == 0 || len(bytes.TrimSpace(spec)) != len(spec)
	}
	if n, rest, ok := value.Open(msgpack.Array); ok {
		for ; n > 0 && !isPadded(rest); n-- {
			_, rest, _ = rest.Cut()
		}
		return n > 0
	}
	for _, group := range value.Members() {
		if isPadded(group) {
			return true
		}
	}
	return false
}

func trim(value msgpack.Value) msgpack.Value {
	switch value.Kind() {
	case msgpack.Nil:
		return value
	case msgpack.Map:
		groups := value.ToMap()
		for name, group := range groups {
			groups[name] = trim(group)
		}
		return record.AppendMembers(nil, groups)
	case msgpack.String:
		value = append(msgpack.AppendArray(nil, 1), value...)
	}
	var specs []string
	for _, spec := range value.Strings() {
		if spec = strings.TrimSpace(spec); spec != "" {
			specs = append(specs, spec)
		}
	}
	return msgpack.AppendStrings(nil, specs)
}
