package msgpack

import (
	"errors"
	"iter"
	"math"
)

// ErrDamaged means that data is truncated, or holds a type that JSON lacks.
var ErrDamaged = errors.New("damaged or unsupported msgpack")

// Value is the msgpack value at the start of some bytes, in any encoding.
// Its methods are safe on damaged data.
type Value []byte

// Kind is the value's type.
func (v Value) Kind() Kind {
	kind, _, _ := head(v)
	return kind
}

// Open returns the length of a map or array, and the bytes from its first entry on.
func (v Value) Open(want Kind) (n int, rest Value, ok bool) {
	kind, length, size := head(v)
	if kind != want {
		return 0, nil, false
	}
	return int(length), v[size:], true
}

// CutString returns the content of a string, and what follows it.
func (v Value) CutString() (content []byte, rest Value, ok bool) {
	if len(v) > 0 && v[0]&0xe0 == 0xa0 { // most strings have under 32 bytes
		if end := 1 + int(v[0]&0x1f); end <= len(v) {
			return v[1:end], v[end:], true
		}
	}
	n, rest, ok := v.Open(String)
	return rest[:n], rest[n:], ok
}

// Bytes is the content of a string or binary value, and nil for any other.
func (v Value) Bytes() []byte {
	kind, n, size := head(v)
	if kind != String && kind != Binary {
		return nil
	}
	return v[size : size+int(n)]
}

// Bool reports whether the value is true.
func (v Value) Bool() bool {
	kind, n, _ := head(v)
	return kind == Bool && n == 1
}

// Int returns an integer that fits in an int64.
func (v Value) Int() (int64, bool) {
	switch kind, n, size := head(v); {
	case kind == Uint && n <= math.MaxInt64:
		return int64(n), true
	case kind == Int && size == 1:
		return int64(int8(v[0])), true
	case kind == Int:
		unused := 64 - 8*(size-1)
		return int64(n) << unused >> unused, true
	}
	return 0, false
}

// Float returns a value of kind Float.
func (v Value) Float() (float64, bool) {
	kind, n, size := head(v)
	if size == 5 {
		return float64(math.Float32frombits(uint32(n))), kind == Float
	}
	return math.Float64frombits(n), kind == Float
}

// Cut splits the value from what follows it. It needs no memory at any depth.
func (v Value) Cut() (value, rest Value, err error) {
	end := 0
	for pending := uint64(1); pending > 0; pending-- {
		kind, n, size := head(v[end:])
		end += size
		switch kind {
		case Invalid:
			return nil, nil, ErrDamaged
		case String, Binary:
			end += int(n)
		case Array:
			pending += n
		case Map:
			pending += 2 * n
		}
	}
	return v[:end:end], v[end:], nil
}

// Items yields the items of an array that is known to be intact.
func (v Value) Items() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		n, rest, _ := v.Open(Array)
		for range n {
			var item Value
			if item, rest, _ = rest.Cut(); !yield(item) {
				return
			}
		}
	}
}

// Members yields the members of a map that is known to be intact.
func (v Value) Members() iter.Seq2[[]byte, Value] {
	return func(yield func([]byte, Value) bool) {
		n, rest, _ := v.Open(Map)
		for range n {
			key, after, _ := rest.CutString()
			var value Value
			if value, rest, _ = after.Cut(); !yield(key, value) {
				return
			}
		}
	}
}

// Get returns a member of a map, or nil.
func (v Value) Get(name string) Value {
	for key, value := range v.Members() {
		if string(key) == name {
			return value
		}
	}
	return nil
}

// Strings returns the items of an intact array of strings, or nil if it has none.
func (v Value) Strings() (texts []string) {
	for item := range v.Items() {
		texts = append(texts, string(item.Bytes()))
	}
	return texts
}

// ToMap returns the members of a map that is known to be intact.
func (v Value) ToMap() map[string]Value {
	members := map[string]Value{}
	for key, value := range v.Members() {
		members[string(key)] = value
	}
	return members
}
