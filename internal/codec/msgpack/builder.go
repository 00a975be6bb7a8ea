package msgpack

import (
	"bytes"
	"encoding/hex"
	"encoding/json/jsontext"
	"errors"
	"fmt"
	"math"
	"slices"
	"unicode/utf8"
)

var (
	errTooDeep = fmt.Errorf("nested more than %d levels deep", MaxDepth)
	errNotUTF8 = errors.New("a string is not valid UTF-8")
)

// Builder converts to the canonical form. It reuses its memory, so a result
// lasts only until the next call. The zero value is ready.
type Builder struct {
	// KeepNil keeps nil members and items, which are otherwise left out.
	KeepNil bool

	out     []byte
	scratch []byte
	members []member // of every map that is still open
	text    bytes.Buffer
	json    jsontext.Decoder // of text
}

// member is where one member of a map lies in the output.
type member struct{ start, key, value, end int }

// FromMsgpack converts the value at the start of data. Binary becomes a hex string.
func (b *Builder) FromMsgpack(data Value) (Value, error) {
	b.out, b.members = b.out[:0], b.members[:0]
	_, err := b.convert(data, 0)
	return b.out, err
}

func (b *Builder) convert(data Value, depth int) (rest Value, err error) {
	kind, n, size := head(data)
	switch rest = data[size:]; kind {
	case Nil, Bool:
		b.out = append(b.out, data[0])
	case Uint:
		b.out = AppendUint(b.out, n)
	case Int, Float:
		b.out, err = appendNumber(b.out, data)
	case String:
		if !utf8.Valid(rest[:n]) {
			return nil, errNotUTF8
		}
		b.out, rest = AppendString(b.out, rest[:n]), rest[n:]
	case Binary:
		b.out, rest = AppendString(b.out, hex.EncodeToString(rest[:n])), rest[n:]
	case Array, Map:
		return b.convertEntries(rest, int(n), kind == Map, depth+1)
	default:
		return nil, ErrDamaged
	}
	return rest, err
}

func (b *Builder) convertEntries(rest Value, n int, keyed bool, depth int) (_ Value, err error) {
	if depth > MaxDepth {
		return nil, errTooDeep
	}
	c := b.open(keyed)
	for range n {
		start := len(b.out)
		if keyed {
			if rest.Kind() != String {
				return nil, errors.New("a map has a key that is not a string")
			}
			if rest, err = b.convert(rest, depth); err != nil {
				return nil, err
			}
		}
		value := len(b.out)
		if rest, err = b.convert(rest, depth); err != nil {
			return nil, err
		}
		b.added(&c, start, value)
	}
	return rest, b.close(&c)
}

func appendNumber(dst []byte, number Value) ([]byte, error) {
	if n, ok := number.Int(); ok {
		return AppendInt(dst, n), nil
	}
	f, _ := number.Float()
	if math.IsNaN(f) || math.IsInf(f, 0) {
		return dst, errors.New("a number is not finite")
	}
	return appendFloat(dst, f), nil
}

// container is a map or array whose entries are being written.
type container struct {
	keyed       bool
	untidy      bool // its members need sorting or leaving out
	header      int
	firstMember int
	n           int
}

// open leaves one byte for the header, which is usually enough.
func (b *Builder) open(keyed bool) container {
	b.out = append(b.out, 0)
	return container{keyed: keyed, header: len(b.out) - 1, firstMember: len(b.members)}
}

// added notes the entry that was just written, from start on.
func (b *Builder) added(c *container, start, value int) {
	omit := b.omits(value)
	if !omit {
		c.n++
	}
	if !c.keyed {
		if omit {
			b.out = b.out[:start]
		}
		return
	}
	m := member{start, start + 1 + int(formats[b.out[start]].width), value, len(b.out)}
	if omit || len(b.members) > c.firstMember && b.compare(b.members[len(b.members)-1], m) >= 0 {
		c.untidy = true
	}
	b.members = append(b.members, m)
}

func (b *Builder) omits(value int) bool { return formats[b.out[value]].kind == Nil && !b.KeepNil }

func (b *Builder) compare(x, y member) int {
	return bytes.Compare(b.out[x.key:x.value], b.out[y.key:y.value])
}

func (b *Builder) close(c *container) error {
	if c.untidy {
		if err := b.tidy(b.members[c.firstMember:], c.header+1); err != nil {
			return err
		}
	}
	b.members = b.members[:c.firstMember]
	if c.keyed {
		b.scratch = AppendMap(b.scratch[:0], c.n)
	} else {
		b.scratch = AppendArray(b.scratch[:0], c.n)
	}
	b.out = slices.Replace(b.out, c.header, c.header+1, b.scratch...)
	return nil
}

func (b *Builder) tidy(members []member, start int) error {
	slices.SortFunc(members, b.compare)
	b.scratch = b.scratch[:0]
	for i, m := range members {
		if i > 0 && b.compare(members[i-1], m) == 0 {
			return fmt.Errorf("the key %.80q appears twice", b.out[m.key:m.value])
		}
		if !b.omits(m.value) {
			b.scratch = append(b.scratch, b.out[m.start:m.end]...)
		}
	}
	b.out = append(b.out[:start], b.scratch...)
	return nil
}
