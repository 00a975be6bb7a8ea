// Package shard reads and writes conda's sharded repodata (CEP 16).
//
// A [Record] describes one archive, a [Shard] holds the records of one package
// name in one subdir, and an [Index] gives each name's shard. Start with
// [Decode] to read, or [ParseRecord] and [Shard.Marshal] to write.
//
// What is written is canonical: the same contents always give the same bytes.
// What is read may come from any tool, and is checked and normalised.
package shard

import (
	"sync"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// Record is the metadata of one archive. It never changes, and is cheap to
// copy. Its fields stay encoded until they are asked for.
type Record record.Record

var parsers = sync.Pool{New: func() any { return new(record.Parser) }}

// ParseRecord normalises and checks one record of repodata.json. Unknown fields
// are kept. A file that is neither .tar.bz2 nor .conda is listed under v3 (CEP 48).
func ParseRecord(fileName string, json []byte) (Record, error) {
	parser := parsers.Get().(*record.Parser)
	defer parsers.Put(parser)
	r, err := parser.FromJSON(record.Place{Key: fileName}, json)
	return Record(r), err
}

func (r Record) field(name string) msgpack.Value { return record.Record(r).Fields().Get(name) }

// FileName is the archive's name, always with its extension.
func (r Record) FileName() string { return record.Record(r).FileName() }

// Name is the package's name.
func (r Record) Name() string { return string(record.Record(r).Name()) }

// Version is the package's version, as written.
func (r Record) Version() string { return string(r.field("version").Bytes()) }

// Build is the build string.
func (r Record) Build() string { return string(r.field("build").Bytes()) }

// BuildNumber is never negative.
func (r Record) BuildNumber() int64 {
	n, _ := r.field("build_number").Int()
	return n
}

// Depends returns the match specs in depends.
func (r Record) Depends() []string { return r.field("depends").Strings() }

// SHA256 returns the archive's hash, if the record has one.
func (r Record) SHA256() ([32]byte, bool) { return record.Record(r).SHA256() }

// Size returns the archive's size in bytes, if the record has one.
func (r Record) Size() (int64, bool) { return record.Record(r).Size() }

// Equal reports whether file name, section and all fields are the same.
func (r Record) Equal(other Record) bool { return record.Record(r).Equal(record.Record(other)) }

// MarshalJSON returns the fields as in repodata.json, sorted and compact.
func (r Record) MarshalJSON() ([]byte, error) {
	fields := record.Record(r).Fields()
	return msgpack.AppendJSON(make([]byte, 0, len(fields)*3/2), fields), nil
}
