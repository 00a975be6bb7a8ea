package msgpack

import "github.com/vmihailenco/msgpack/v5/msgpcode"

// Kind is the type of a value.
type Kind uint8

// Extension types and truncated values are Invalid.
const (
	Invalid Kind = iota
	Nil
	Bool
	Uint
	Int
	Float
	String
	Binary
	Array
	Map
)

func (k Kind) String() string {
	return [...]string{"damaged", "null", "true or false", "a number", "a number", "a number",
		"a string", "binary", "a list", "an object"}[k]
}

// format is what a value's first byte says.
type format struct {
	kind  Kind
	width uint8  // how many bytes of number or length follow
	least uint64 // the number or length itself if none follow, else the least that needs this width
}

var formats = func() (table [256]format) {
	fixed := func(kind Kind, low, high byte) {
		for code := int(low); code <= int(high); code++ {
			table[code] = format{kind, 0, uint64(code - int(low))}
		}
	}
	fixed(Uint, 0, msgpcode.PosFixedNumHigh)
	fixed(Map, msgpcode.FixedMapLow, msgpcode.FixedMapHigh)
	fixed(Array, msgpcode.FixedArrayLow, msgpcode.FixedArrayHigh)
	fixed(String, msgpcode.FixedStrLow, msgpcode.FixedStrHigh)
	fixed(Int, msgpcode.NegFixedNumLow, 0xff)
	fixed(Bool, msgpcode.False, msgpcode.True)
	fixed(Nil, msgpcode.Nil, msgpcode.Nil)
	copy(table[msgpcode.Bin8:], []format{{Binary, 1, 0}, {Binary, 2, 1 << 8}, {Binary, 4, 1 << 16}})
	copy(table[msgpcode.Float:], []format{{Float, 4, 0}, {Float, 8, 0}})
	copy(table[msgpcode.Uint8:], []format{{Uint, 1, 1 << 7}, {Uint, 2, 1 << 8}, {Uint, 4, 1 << 16}, {Uint, 8, 1 << 32}})
	copy(table[msgpcode.Int8:], []format{{Int, 1, 0}, {Int, 2, 0}, {Int, 4, 0}, {Int, 8, 0}})
	copy(table[msgpcode.Str8:], []format{{String, 1, 32}, {String, 2, 1 << 8}, {String, 4, 1 << 16}})
	copy(table[msgpcode.Array16:], []format{{Array, 2, 16}, {Array, 4, 1 << 16}})
	copy(table[msgpcode.Map16:], []format{{Map, 2, 16}, {Map, 4, 1 << 16}})
	return table
}()

// head returns the kind of the value at the start of data, its number or
// length, and the size of its header. A length never exceeds the bytes left.
func head(data []byte) (kind Kind, n uint64, size int) {
	if len(data) == 0 {
		return Invalid, 0, 0
	}
	f := &formats[data[0]]
	n, size = f.least, 1+int(f.width)
	if f.width > 0 {
		if len(data) < size {
			return Invalid, 0, 0
		}
		n = 0
		for _, b := range data[1:size] {
			n = n<<8 | uint64(b)
		}
	}
	if f.kind >= String && n > uint64(len(data)-size) {
		return Invalid, 0, 0
	}
	return f.kind, n, size
}
