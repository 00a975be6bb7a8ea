package msgpack

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json/jsontext"
	"math/bits"
	"strconv"
)

// AppendJSON appends a value that was built or scanned here as compact JSON.
// Binary becomes a hex string.
func AppendJSON(dst []byte, value Value) []byte {
	dst, _ = appendJSON(dst, value)
	return dst
}

func appendJSON(dst []byte, value Value) ([]byte, Value) {
	kind, n, size := head(value)
	rest := value[size:]
	switch kind {
	case String:
		return AppendQuoted(dst, rest[:n]), rest[n:]
	case Binary:
		return append(hex.AppendEncode(append(dst, '"'), rest[:n]), '"'), rest[n:]
	case Uint:
		return strconv.AppendUint(dst, n, 10), rest
	case Int:
		number, _ := value.Int()
		return strconv.AppendInt(dst, number, 10), rest
	case Float:
		number, _ := value.Float()
		return strconv.AppendFloat(dst, number, 'g', -1, 64), rest
	case Bool:
		return strconv.AppendBool(dst, n == 1), rest
	case Array:
		dst, rest = appendJSONEntries(append(dst, '['), rest, n, ",,")
		return append(dst, ']'), rest
	case Map:
		dst, rest = appendJSONEntries(append(dst, '{'), rest, 2*n, ",:")
		return append(dst, '}'), rest
	}
	return append(dst, "null"...), rest
}

// appendJSONEntries puts the two separators between n values in turn.
func appendJSONEntries(dst []byte, rest Value, n uint64, separators string) ([]byte, Value) {
	for i := range n {
		if i > 0 {
			dst = append(dst, separators[i%2])
		}
		dst, rest = appendJSON(dst, rest)
	}
	return dst, rest
}

// AppendQuoted appends s as a JSON string.
func AppendQuoted(dst, s []byte) []byte {
	if plainPrefix(s) == len(s) {
		return append(append(append(dst, '"'), s...), '"')
	}
	dst, _ = jsontext.AppendQuote(dst, s) // it replaces invalid UTF-8, its only error
	return dst
}

// plainPrefix counts the leading bytes of s that are ASCII and need no escape
// in JSON. It looks at eight at a time.
func plainPrefix(s []byte) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	i := 0
	for ; i+8 <= len(s); i += 8 {
		word := binary.LittleEndian.Uint64(s[i:])
		// A subtraction sets the high bit of a byte that was zero, or below a space.
		special := (word | (word - ' '*ones) | ((word ^ '"'*ones) - ones) | ((word ^ '\\'*ones) - ones)) & highs
		if special != 0 {
			return i + bits.TrailingZeros64(special)/8
		}
	}
	for i < len(s) && s[i] >= ' ' && s[i] < 0x80 && s[i] != '"' && s[i] != '\\' {
		i++
	}
	return i
}
