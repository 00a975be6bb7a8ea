package record

import (
	"errors"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// ShardVisitor receives a shard's contents. An error from it ends the reading.
type ShardVisitor struct {
	Record  func(Record) error
	Invalid func(fileName string, cause error) error
	Removed func(fileName string) error
}

// ReadShard reads an uncompressed shard of any tool. Records may refer to data.
func ReadShard(data []byte, visit ShardVisitor) error {
	s := shardReader{visit: visit}
	section := func(data msgpack.Value) (msgpack.Value, error) { return s.section("", data) }
	return readFile(data, map[string]func(msgpack.Value) (msgpack.Value, error){
		SectionTarBz2: section,
		SectionConda:  section,
		SectionV3:     s.v3,
		"removed":     s.removed,
	})
}

// ErrEmptyExtension is a key of v3 that CEP 48 forbids.
var ErrEmptyExtension = errors.New("an extension under v3 is empty")

type shardReader struct {
	parser Parser
	visit  ShardVisitor
}

func (s *shardReader) v3(data msgpack.Value) (msgpack.Value, error) {
	return eachMember(data, func(extension []byte, data msgpack.Value) (msgpack.Value, error) {
		if len(extension) == 0 {
			return nil, ErrEmptyExtension
		}
		return s.section(string(extension), data)
	})
}

func (s *shardReader) section(extension string, data msgpack.Value) (msgpack.Value, error) {
	return eachMember(data, func(key []byte, data msgpack.Value) (msgpack.Value, error) {
		place := Place{extension, string(key)}
		if r, ok := s.parser.inPlace(place, data); ok {
			return data[len(r.fields):], s.visit.Record(r)
		}
		fields, rest, err := data.Cut()
		if err != nil {
			return nil, err
		}
		r, err := s.parser.FromMsgpack(place, fields)
		if err != nil {
			return rest, s.visit.Invalid(place.FileName(), err)
		}
		return rest, s.visit.Record(r)
	})
}

func (s *shardReader) removed(data msgpack.Value) (msgpack.Value, error) {
	n, rest, err := open(data, msgpack.Array)
	for ; n > 0 && err == nil; n-- {
		file, after, ok := rest.CutString()
		if !ok {
			return nil, errors.New("it must be a list of strings")
		}
		rest, err = after, s.visit.Removed(string(file))
	}
	return rest, err
}
