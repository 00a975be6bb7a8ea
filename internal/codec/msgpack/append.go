// Package msgpack keeps values as msgpack, and reads and writes them in place without
// building Go values. Begin with [Builder] to write and [Value] to read.
//
// It knows one canonical form: string keys in byte order, every value in its
// shortest encoding, whole numbers as integers, and neither nil nor binary.
// Builder converts JSON, which jsontext reads, and other msgpack to it, and Scan recognises it.
//
// It stands in for msgpack/v5, and differential tests hold it to that library's results.
// With the library's encoder and decoder, reused and streaming, a first publish takes
// 1.06 times the CPU, and the same input again 1.3 times. Without [AppendJSON], a
// release that rewrites repodata.json takes 1.8 times.
package msgpack

import (
	"encoding/binary"
	"math"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// AppendString appends s, which must be UTF-8.
func AppendString[T ~string | ~[]byte](dst []byte, s T) []byte {
	switch n := len(s); {
	case n < 32:
		dst = append(dst, msgpcode.FixedStrLow|byte(n))
	case n <= math.MaxUint8:
		dst = append(dst, msgpcode.Str8, byte(n))
	default:
		dst = appendLength(dst, msgpcode.Str16, n)
	}
	return append(dst, s...)
}

// AppendDigest appends a hash, of under 256 bytes, as binary.
func AppendDigest(dst, digest []byte) []byte {
	return append(append(dst, msgpcode.Bin8, byte(len(digest))), digest...)
}

// AppendNil appends nil.
func AppendNil(dst []byte) []byte { return append(dst, msgpcode.Nil) }

// AppendBool appends true or false.
func AppendBool(dst []byte, value bool) []byte {
	if value {
		return append(dst, msgpcode.True)
	}
	return append(dst, msgpcode.False)
}

// AppendMap appends the header of a map with n members.
func AppendMap(dst []byte, n int) []byte {
	if n < 16 {
		return append(dst, msgpcode.FixedMapLow|byte(n))
	}
	return appendLength(dst, msgpcode.Map16, n)
}

// AppendArray appends the header of an array with n items.
func AppendArray(dst []byte, n int) []byte {
	if n < 16 {
		return append(dst, msgpcode.FixedArrayLow|byte(n))
	}
	return appendLength(dst, msgpcode.Array16, n)
}

// AppendStrings appends an array of strings.
func AppendStrings(dst []byte, items []string) []byte {
	dst = AppendArray(dst, len(items))
	for _, item := range items {
		dst = AppendString(dst, item)
	}
	return dst
}

// appendLength relies on each 32-bit code following its 16-bit one.
func appendLength(dst []byte, code16 byte, n int) []byte {
	if n <= math.MaxUint16 {
		return binary.BigEndian.AppendUint16(append(dst, code16), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(dst, code16+1), uint32(n))
}

// AppendUint appends n.
func AppendUint(dst []byte, n uint64) []byte {
	switch {
	case n <= math.MaxInt8:
		return append(dst, byte(n))
	case n <= math.MaxUint8:
		return append(dst, msgpcode.Uint8, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, msgpcode.Uint16), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(dst, msgpcode.Uint32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(dst, msgpcode.Uint64), n)
}

// AppendInt appends n.
func AppendInt(dst []byte, n int64) []byte {
	switch {
	case n >= 0:
		return AppendUint(dst, uint64(n))
	case n >= -32:
		return append(dst, byte(n))
	case n >= math.MinInt8:
		return append(dst, msgpcode.Int8, byte(n))
	case n >= math.MinInt16:
		return binary.BigEndian.AppendUint16(append(dst, msgpcode.Int16), uint16(n))
	case n >= math.MinInt32:
		return binary.BigEndian.AppendUint32(append(dst, msgpcode.Int32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(dst, msgpcode.Int64), uint64(n))
}

// appendFloat appends a finite number, as an integer if it is whole.
func appendFloat(dst []byte, f float64) []byte {
	switch whole := f == math.Trunc(f); {
	case whole && f >= 0 && f < 1<<64:
		return AppendUint(dst, uint64(f))
	case whole && f < 0 && f >= math.MinInt64:
		return AppendInt(dst, int64(f))
	case float64(float32(f)) == f:
		return binary.BigEndian.AppendUint32(append(dst, msgpcode.Float), math.Float32bits(float32(f)))
	}
	return binary.BigEndian.AppendUint64(append(dst, msgpcode.Double), math.Float64bits(f))
}
