package msgpack

import (
	"bytes"
	"cmp"
	"encoding/json/jsontext"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// FromJSON converts one JSON value. It accepts what jsontext does, within
// MaxDepth and the range of 64-bit numbers.
func (b *Builder) FromJSON(text []byte) (Value, error) {
	b.out, b.members = b.out[:0], b.members[:0]
	// The decoder reads a bytes.Buffer in place. Sorting finds repeated keys for less than it would.
	b.text = *bytes.NewBuffer(text)
	b.json.Reset(&b.text, jsontext.AllowDuplicateNames(true))
	err := b.jsonValue(b.json.PeekKind(), 0)
	if end := b.json.InputOffset(); err == nil && len(bytes.TrimLeft(text[end:], " \t\r\n")) > 0 {
		return nil, fmt.Errorf("invalid JSON: more follows the value at byte %d", end)
	}
	if _, isSyntax := errors.AsType[*jsontext.SyntacticError](err); isSyntax || errors.Is(err, io.EOF) {
		// Reading the value whole says better what was expected than reading its tokens does.
		_, cause := jsontext.NewDecoder(bytes.NewReader(text)).ReadValue()
		err = fmt.Errorf("invalid JSON: %w", cmp.Or(cause, err))
	}
	return b.out, err
}

// jsonValue converts the next value, whose kind the caller has peeked at.
func (b *Builder) jsonValue(kind jsontext.Kind, depth int) error {
	switch kind {
	case '{':
		return b.jsonEntries('}', depth+1)
	case '[':
		return b.jsonEntries(']', depth+1)
	}
	text, err := b.json.ReadValue()
	switch {
	case err != nil:
	case kind == '"' && bytes.IndexByte(text, '\\') < 0:
		b.out = AppendString(b.out, text[1:len(text)-1])
	case kind == '"':
		b.scratch, err = jsontext.AppendUnquote(b.scratch[:0], text)
		b.out = AppendString(b.out, b.scratch)
	case kind == '0':
		b.out, err = appendJSONNumber(b.out, text)
	case kind == 'n':
		b.out = AppendNil(b.out)
	default:
		b.out = AppendBool(b.out, kind == 't')
	}
	return err
}

func (b *Builder) jsonEntries(closer jsontext.Kind, depth int) error {
	if depth > MaxDepth {
		return errTooDeep
	}
	if _, err := b.json.ReadToken(); err != nil {
		return err
	}
	c := b.open(closer == '}')
	for kind := b.json.PeekKind(); kind != closer; kind = b.json.PeekKind() {
		start := len(b.out)
		if c.keyed {
			if err := b.jsonValue('"', depth); err != nil {
				return err
			}
			kind = b.json.PeekKind()
		}
		value := len(b.out)
		if err := b.jsonValue(kind, depth); err != nil {
			return err
		}
		b.added(&c, start, value)
	}
	if _, err := b.json.ReadToken(); err != nil {
		return err
	}
	return b.close(&c)
}

func appendJSONNumber(dst, text []byte) ([]byte, error) {
	number := string(text)
	if n, err := strconv.ParseInt(number, 10, 64); err == nil {
		return AppendInt(dst, n), nil
	}
	if n, err := strconv.ParseUint(number, 10, 64); err == nil {
		return AppendUint(dst, n), nil
	}
	if f, err := strconv.ParseFloat(number, 64); err == nil && strings.ContainsAny(number, ".eE") {
		return appendFloat(dst, f), nil
	}
	return dst, fmt.Errorf("the number %.40s does not fit in 64 bits", text)
}
