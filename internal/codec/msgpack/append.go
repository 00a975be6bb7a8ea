// Package msgpack keeps values as msgpack, and reads them in place without
// building Go values. Begin with [Builder] to write and [Value] to read.
//
// It knows one canonical form: string keys in byte order, every value in its
// shortest encoding, whole numbers as integers, and neither nil nor binary.
// Builder converts JSON and other msgpack to it, and Scan recognises it.
//
// jsontext reads the JSON, and msgpack/v5 encodes. Two parts are our own, and the
// tests hold them to the libraries' results:
//   - Reading msgpack. With a reused, streaming msgpack/v5 decoder, publishing the
//     same 200,000 records again takes about 11% longer. That decoder also skips
//     nested values with no limit on depth.
//   - [AppendJSON]. Through msgpack/v5 and json/v2, turning shards into repodata.json
//     takes four times as long, and with only jsontext's quoting a third longer.
package msgpack

import (
	"bytes"
	"math"
	"sync"

	library "github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// encoder is msgpack/v5's, with the buffer that it writes to.
type encoder struct {
	*library.Encoder
	out bytes.Buffer
}

var encoders = sync.Pool{New: func() any {
	e := new(encoder)
	e.Encoder = library.NewEncoder(&e.out)
	return e
}}

func appendWith[T any](dst []byte, encode func(*library.Encoder, T) error, value T) []byte {
	e := encoders.Get().(*encoder)
	e.out = *bytes.NewBuffer(dst)
	_ = encode(e.Encoder, value) // writing to a buffer cannot fail
	dst, e.out = e.out.Bytes(), bytes.Buffer{}
	encoders.Put(e)
	return dst
}

// AppendMap appends the header of a map with n members.
func AppendMap(dst []byte, n int) []byte { return appendWith(dst, (*library.Encoder).EncodeMapLen, n) }

// AppendArray appends the header of an array with n items.
func AppendArray(dst []byte, n int) []byte {
	return appendWith(dst, (*library.Encoder).EncodeArrayLen, n)
}

// AppendUint appends n.
func AppendUint(dst []byte, n uint64) []byte {
	return appendWith(dst, (*library.Encoder).EncodeUint, n)
}

// AppendInt appends n.
func AppendInt(dst []byte, n int64) []byte { return appendWith(dst, (*library.Encoder).EncodeInt, n) }

// AppendDigest appends a hash as binary.
func AppendDigest(dst, digest []byte) []byte {
	return append(appendWith(dst, (*library.Encoder).EncodeBytesLen, len(digest)), digest...)
}

// AppendString appends s, which must be UTF-8.
func AppendString[T ~string | ~[]byte](dst []byte, s T) []byte {
	// msgpack/v5 takes only a string, which would cost an allocation for every field of every record.
	switch n := len(s); {
	case n < 32:
		return append(append(dst, msgpcode.FixedStrLow|byte(n)), s...)
	case n <= math.MaxUint8:
		return append(append(dst, msgpcode.Str8, byte(n)), s...)
	}
	return appendWith(dst, (*library.Encoder).EncodeString, string(s))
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

// AppendStrings appends an array of strings.
func AppendStrings(dst []byte, items []string) []byte {
	dst = AppendArray(dst, len(items))
	for _, item := range items {
		dst = AppendString(dst, item)
	}
	return dst
}

// appendFloat appends a finite number, as an integer if it is whole.
func appendFloat(dst []byte, f float64) []byte {
	switch whole := f == math.Trunc(f); {
	case whole && f >= 0 && f < 1<<64:
		return AppendUint(dst, uint64(f))
	case whole && f < 0 && f >= math.MinInt64:
		return AppendInt(dst, int64(f))
	case float64(float32(f)) == f:
		return appendWith(dst, (*library.Encoder).EncodeFloat32, float32(f))
	}
	return appendWith(dst, (*library.Encoder).EncodeFloat64, f)
}
