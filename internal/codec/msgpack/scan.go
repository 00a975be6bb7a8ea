package msgpack

import (
	"bytes"
	"unicode/utf8"
)

// MaxDepth limits the nesting of maps and arrays. Real records reach 3.
const MaxDepth = 32

// Scan returns the size of the value at the start of data if it is canonical,
// and otherwise 0. depth is how many maps and arrays enclose it.
func Scan(data Value, depth int) int {
	kind, n, size := head(data)
	if kind == Invalid || n < formats[data[0]].least {
		return 0
	}
	switch kind {
	case Bool, Uint:
		return size
	case String:
		if end := size + int(n); utf8.Valid(data[size:end]) {
			return end
		}
	case Int, Float:
		if shortest, err := appendNumber(nil, data); err == nil && bytes.Equal(shortest, data[:size]) {
			return size
		}
	case Array, Map:
		if depth < MaxDepth {
			return scanEntries(data, size, int(n), kind == Map, depth+1)
		}
	}
	return 0
}

func scanEntries(data Value, end, n int, keyed bool, depth int) int {
	var previous []byte
	for i := range n {
		if keyed {
			key, _, ok := data[end:].CutString()
			size := Scan(data[end:], depth)
			if !ok || size == 0 || i > 0 && bytes.Compare(previous, key) >= 0 {
				return 0
			}
			previous, end = key, end+size
		}
		size := Scan(data[end:], depth)
		if size == 0 {
			return 0
		}
		end += size
	}
	return end
}
