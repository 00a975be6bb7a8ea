package record

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// MaxSize limits one record, as JSON or msgpack. Real ones stay under 50 kB.
const MaxSize = 1 << 20

var (
	errTooLarge     = fmt.Errorf("the record is over the limit of %d bytes", MaxSize)
	errNotCanonical = errors.New("the record is not canonical")
)

// Parser makes records. It reuses its memory, and the zero value is ready.
type Parser struct {
	// Arena, if it has room, takes the fields of new records. Its owner may
	// reuse it once those records are no longer needed.
	Arena []byte

	builder msgpack.Builder
	out     []byte
}

// FromJSON normalises and checks a record. The result does not refer to text.
func (p *Parser) FromJSON(place Place, text []byte) (Record, error) {
	if len(text) > MaxSize {
		return Record{}, errTooLarge
	}
	fields, err := p.builder.FromJSON(text)
	if err != nil {
		return Record{}, err
	}
	return p.fromCanonical(place, fields)
}

// FromMsgpack normalises and checks a record. The result does not refer to fields.
func (p *Parser) FromMsgpack(place Place, fields msgpack.Value) (Record, error) {
	if len(fields) > MaxSize {
		return Record{}, errTooLarge
	}
	fields, err := p.builder.FromMsgpack(fields)
	if err != nil {
		return Record{}, err
	}
	return p.fromCanonical(place, fields)
}

func (p *Parser) fromCanonical(place Place, fields msgpack.Value) (Record, error) {
	r, err := at(place)
	if err != nil {
		return Record{}, err
	}
	if r.fields, r.nameAt, err = p.normalise(fields, cutBuiltField); err != nil {
		return Record{}, err
	}
	r.fields = p.keep(r.fields)
	return r, nil
}

func (p *Parser) keep(fields msgpack.Value) msgpack.Value {
	start := len(p.Arena)
	if len(fields) > cap(p.Arena)-start {
		return bytes.Clone(fields)
	}
	p.Arena = append(p.Arena, fields...)
	return slices.Clip(p.Arena[start:])
}

// inPlace returns the record at the start of data, without a copy, if it is
// valid and already normalised.
func (p *Parser) inPlace(place Place, data msgpack.Value) (Record, bool) {
	r, err := at(place)
	if err != nil {
		return Record{}, false
	}
	fields, nameAt, err := p.normalise(data[:min(len(data), MaxSize)], cutCheckedField)
	if err != nil || !bytes.HasPrefix(data, fields) {
		return Record{}, false
	}
	r.fields, r.nameAt = data[:len(fields):len(fields)], nameAt
	return r, true
}

// normalise applies each field's rule to the canonical map at the start of
// data. The result lasts until the next call.
func (p *Parser) normalise(data msgpack.Value, cutField fieldCutter) (fields msgpack.Value, nameAt uint32, err error) {
	n, rest, ok := data.Open(msgpack.Map)
	if !ok {
		return nil, 0, fmt.Errorf("the record is %s, not an object", data.Kind())
	}
	const headerRoom = 5
	out := slices.Grow(p.out[:0], headerRoom)[:headerRoom]
	var previous []byte
	kept, name, required := 0, 0, 0
	for i := range n {
		key, value, after := cutField(rest)
		if value == nil || i > 0 && bytes.Compare(previous, key) >= 0 {
			return nil, 0, errNotCanonical
		}
		previous, rest = key, after
		rule, isRequired := ruleOf(key)
		withKey := msgpack.AppendString(out, key)
		withValue, err := rule(withKey, value)
		if err != nil {
			return nil, 0, fmt.Errorf("%.80q %w", key, err)
		}
		if len(withValue) > len(withKey) {
			out, kept = withValue, kept+1
		}
		if isRequired {
			required++
		}
		if string(key) == "name" {
			name = len(withKey)
		}
	}
	p.out = out
	if required < len(requiredFields) {
		return nil, 0, missingField(data)
	}
	header := msgpack.AppendMap(out[:0], kept)
	start := headerRoom - len(header)
	copy(out[start:], header) // up against the first member
	if len(out)-start > MaxSize {
		return nil, 0, errTooLarge
	}
	return out[start:], uint32(name - start), nil
}

// A fieldCutter splits off a map's next member.
type fieldCutter func(data msgpack.Value) (key []byte, value, rest msgpack.Value)

// cutBuiltField relies on a Builder's output being canonical.
func cutBuiltField(data msgpack.Value) (key []byte, value, rest msgpack.Value) {
	key, rest, _ = data.CutString()
	if _, after, ok := rest.CutString(); ok {
		return key, rest[:len(rest)-len(after)], after
	}
	value, rest, _ = rest.Cut()
	return key, value, rest
}

// cutCheckedField returns a nil value unless the member is canonical or a binary hash.
func cutCheckedField(data msgpack.Value) (key []byte, value, rest msgpack.Value) {
	key, rest, ok := data.CutString()
	if !ok || msgpack.Scan(data, 1) == 0 {
		return nil, nil, nil
	}
	if size := msgpack.Scan(rest, 1); size > 0 {
		return key, rest[:size], rest[size:]
	}
	if (string(key) == "md5" || string(key) == "sha256") && rest.Kind() == msgpack.Binary {
		value, rest, _ = rest.Cut()
	}
	return key, value, rest
}

func missingField(fields msgpack.Value) error {
	var missing []string
	for _, name := range requiredFields {
		if fields.Get(name) == nil {
			missing = append(missing, name)
		}
	}
	return fmt.Errorf("the record lacks %q", missing)
}
