package indexfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime"
	"unsafe"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/tufshard/tufshard/internal/consumer/query/indexfile/schema"
)

// SchemaVersion is in every file, and belongs in its name.
const SchemaVersion = 1

// Reasons for which a file cannot be used.
var (
	ErrDamaged = errors.New("damaged")
	ErrSchema  = errors.New("of another schema version")
)

const (
	magic       = "tufshard"
	headerSize  = 16
	trailerSize = 16
)

// block is schema.Block. Each block's checksum stands in the block that leads
// to it, so parts of two different files never pass for one.
type block struct {
	offset   uint64
	length   uint32
	checksum uint32
}

func checksum(data []byte) uint32 { return crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)) }

func blockOf(b *schema.Block) block { return block{b.Offset(), b.Length(), b.Checksum()} }

func (b block) create(builder *flatbuffers.Builder) flatbuffers.UOffsetT {
	return schema.CreateBlock(builder, b.offset, b.length, b.checksum)
}

func header() []byte { return binary.LittleEndian.AppendUint64([]byte(magic), SchemaVersion) }

func (b block) trailer() []byte {
	le := binary.LittleEndian
	return le.AppendUint32(le.AppendUint32(le.AppendUint64(nil, b.offset), b.length), b.checksum)
}

func parseTrailer(data []byte) block {
	le := binary.LittleEndian
	return block{le.Uint64(data), le.Uint32(data[8:]), le.Uint32(data[12:])}
}

// read returns a checked copy of a block.
func (f *File) read(b block) ([]byte, error) {
	data, err := f.mapped.copyOut(b.offset, b.length)
	if err == nil && checksum(data) != b.checksum {
		return nil, fmt.Errorf("%w: wrong checksum at byte %d", ErrDamaged, b.offset)
	}
	return data, err
}

// decode runs a FlatBuffers reader on a checked block. Such readers panic on
// bad offsets, which a right checksum makes unlikely, but not impossible.
func decode[T any](f *File, b block, reader func(data []byte) T) (result T, err error) {
	data, err := f.read(b)
	if err != nil {
		return result, err
	}
	defer catch(&err)
	return reader(data), nil
}

func catch(err *error) {
	switch cause := recover().(type) {
	case nil:
	case runtime.Error:
		*err = fmt.Errorf("%w: %w", ErrDamaged, cause)
	default:
		panic(cause)
	}
}

// text shares the memory of a block's copy, which nothing changes.
func text(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// list reads a vector. It reserves little, since the length is not to be trusted.
func list[T any](length int, item func(i int) T) []T {
	if length == 0 {
		return nil
	}
	items := make([]T, 0, min(length, 1024))
	for i := range length {
		items = append(items, item(i))
	}
	return items
}
