package ingest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const indexedTimestamp = "indexed_timestamp"

// ErrOtherContents continues a sentence after the name of a file.
var ErrOtherContents = errors.New("is already published with other contents; give --replace to overwrite it")

// solverFields decide what is installed. Indexers differ in which of the others they list.
var solverFields = []string{"name", "version", "build", "build_number", "depends", "constrains",
	"extra_depends", "flags", "features", "track_features", "noarch"}

// Reconcile returns the record of a file name that is published, and is now offered again.
// The same bytes are the same file, whatever indexer described them, and keep their first
// indexed_timestamp. Anything else is refused without replace. indexed says that the
// offered record was made from its archive, and so knows nothing of hotfixes.
func Reconcile(published, offered shard.Record, indexed, replace bool) (shard.Record, error) {
	if published.Equal(offered) {
		return published, nil
	}
	var parser record.Parser
	old, err := installable.Tidy(&parser, record.Record(published))
	if err != nil {
		return published, err
	}
	given := record.Record(offered)
	sameBytes := sameArchive(old, given)
	hotfix := slices.IndexFunc(solverFields, func(field string) bool { return meaningOf(old, field) != meaningOf(given, field) })
	switch {
	case !sameBytes && replace:
		return offered, nil
	case !sameBytes:
		return published, ErrOtherContents
	case indexed:
		return shard.Record(old), nil
	case replace:
		old, given = given, old
	case hotfix >= 0:
		return published, fmt.Errorf("is already published with other contents in %q, though the archive is the same; give --replace to take the input's record", solverFields[hotfix])
	}
	filled := map[string]msgpack.Value{}
	for _, field := range []string{indexedTimestamp, runExports} {
		if old.Fields().Get(field) == nil {
			filled[field] = given.Fields().Get(field)
		}
	}
	if replace && old.Fields().Get(attestation.Field) == nil { // a hotfix keeps them (CEP 50)
		filled[attestation.Field] = given.Fields().Get(attestation.Field)
	}
	if first := record.Record(published).Fields().Get(indexedTimestamp); first != nil {
		filled[indexedTimestamp] = first
	}
	old, err = parser.With(old, old.Place(), filled)
	return shard.Record(old), err
}

func sameArchive(old, given record.Record) bool {
	_, hashed := old.SHA256()
	sameSize := old.Fields().Get("size") == nil || given.Fields().Get("size") == nil || record.SameField(old, given, "size")
	return hashed && sameSize && record.SameField(old, given, "sha256") || differOnlyIn(old, given, indexedTimestamp, runExports)
}

// Dated sets an upload's indexed_timestamp to now. If the same bytes are published
// under its name, it gets theirs, or none, so that sending it again changes nothing.
func Dated(published *shard.Record, upload shard.Record, now time.Time) (shard.Record, error) {
	var parser record.Parser
	given, date := record.Record(upload), msgpack.Value(msgpack.AppendInt(nil, now.UnixMilli()))
	if published != nil {
		old, err := installable.Tidy(&parser, record.Record(*published))
		if err != nil {
			return upload, err
		}
		if sameArchive(old, given) {
			date = record.Record(*published).Fields().Get(indexedTimestamp)
		}
	}
	given, err := parser.With(given, given.Place(), map[string]msgpack.Value{indexedTimestamp: date})
	return shard.Record(given), err
}

// meaningOf makes an absent field equal to an empty one, and a list of features to a string of them.
func meaningOf(r record.Record, field string) string {
	value := r.Fields().Get(field)
	if strings.HasSuffix(field, "features") {
		names := strings.Join(append(value.Strings(), string(value.Bytes())), " ")
		return strings.Join(strings.Fields(strings.ReplaceAll(names, ",", " ")), " ")
	}
	if n, _, isList := value.Open(msgpack.Array); isList && n == 0 || bytes.Equal(value, msgpack.AppendMap(nil, 0)) {
		return ""
	}
	return string(value)
}

func differOnlyIn(a, b record.Record, fields ...string) bool {
	ours, theirs := a.Fields().ToMap(), b.Fields().ToMap()
	for _, field := range fields {
		delete(ours, field)
		delete(theirs, field)
	}
	return a.Place() == b.Place() && maps.EqualFunc(ours, theirs, func(x, y msgpack.Value) bool { return bytes.Equal(x, y) })
}
