package msgpack

import (
	"bytes"
	"encoding/json/jsontext"
	"errors"
	"fmt"
	"strconv"
)

// errSyntax stands in until jsontext has said what exactly is wrong.
var errSyntax = errors.New("invalid JSON")

// FromJSON converts one JSON value, in a single pass. It accepts what jsontext
// does, within MaxDepth and the range of 64-bit numbers.
func (b *Builder) FromJSON(text []byte) (Value, error) {
	b.out, b.members = b.out[:0], b.members[:0]
	end, err := b.jsonValue(text, skipSpace(text, 0), 0)
	if err == nil && skipSpace(text, end) < len(text) {
		return nil, fmt.Errorf("%w: more follows the value at byte %d", errSyntax, end)
	}
	if errors.Is(err, errSyntax) {
		if _, cause := jsontext.NewDecoder(bytes.NewReader(text)).ReadValue(); cause != nil {
			err = fmt.Errorf("%w: %w", errSyntax, cause)
		}
	}
	return b.out, err
}

func skipSpace(text []byte, i int) int {
	for i < len(text) && text[i] <= ' ' && (text[i] == ' ' || text[i] == '\n' || text[i] == '\r' || text[i] == '\t') {
		i++
	}
	return i
}

// at returns text[i], or zero past the end.
func at(text []byte, i int) byte {
	if i < len(text) {
		return text[i]
	}
	return 0
}

// jsonValue converts the value at text[i] and returns its end.
func (b *Builder) jsonValue(text []byte, i, depth int) (int, error) {
	var word string
	switch at(text, i) {
	case '"':
		return b.jsonString(text, i)
	case '{':
		return b.jsonEntries(text, i+1, '}', depth+1)
	case '[':
		return b.jsonEntries(text, i+1, ']', depth+1)
	case 'n':
		b.out, word = AppendNil(b.out), "null"
	case 't':
		b.out, word = AppendBool(b.out, true), "true"
	case 'f':
		b.out, word = AppendBool(b.out, false), "false"
	default:
		return b.jsonNumber(text, i)
	}
	if !bytes.HasPrefix(text[i:], []byte(word)) {
		return 0, errSyntax
	}
	return i + len(word), nil
}

func (b *Builder) jsonEntries(text []byte, i int, closer byte, depth int) (_ int, err error) {
	if depth > MaxDepth {
		return 0, errTooDeep
	}
	c := b.open(closer == '}')
	i = skipSpace(text, i)
	for more := at(text, i) != closer; more; {
		start := len(b.out)
		if c.keyed {
			if i, err = b.jsonKey(text, i); err != nil {
				return 0, err
			}
		}
		value := len(b.out)
		if i, err = b.jsonValue(text, i, depth); err != nil {
			return 0, err
		}
		b.added(&c, start, value)
		i = skipSpace(text, i)
		if more = at(text, i) == ','; more {
			i = skipSpace(text, i+1)
		}
	}
	if at(text, i) != closer {
		return 0, errSyntax
	}
	return i + 1, b.close(&c)
}

// jsonKey converts a member's name and returns the start of its value.
func (b *Builder) jsonKey(text []byte, i int) (_ int, err error) {
	if at(text, i) != '"' {
		return 0, errSyntax
	}
	if i, err = b.jsonString(text, i); err != nil {
		return 0, err
	}
	if i = skipSpace(text, i); at(text, i) != ':' {
		return 0, errSyntax
	}
	return skipSpace(text, i+1), nil
}

func (b *Builder) jsonString(text []byte, start int) (_ int, err error) {
	end := start + 1 + plainPrefix(text[start+1:])
	if at(text, end) == '"' {
		b.out = AppendString(b.out, text[start+1:end])
		return end + 1, nil
	}
	for ; end < len(text) && text[end] != '"'; end++ {
		if text[end] == '\\' {
			end++
		}
	}
	if end >= len(text) {
		return 0, errSyntax
	}
	if b.scratch, err = jsontext.AppendUnquote(b.scratch[:0], text[start:end+1]); err != nil {
		return 0, errSyntax
	}
	b.out = AppendString(b.out, b.scratch)
	return end + 1, nil
}

func (b *Builder) jsonNumber(text []byte, start int) (int, error) {
	end, n := start, uint64(0)
	for ; at(text, end)-'0' <= 9; end++ {
		n = n*10 + uint64(text[end]-'0')
	}
	digits := end - start
	for isInNumber(at(text, end)) {
		end++
	}
	if end-start == digits && (digits == 1 || digits > 1 && digits < 20 && text[start] != '0') {
		b.out = AppendUint(b.out, n)
		return end, nil
	}
	return end, b.unusualNumber(text[start:end])
}

func isInNumber(c byte) bool {
	return c-'0' <= 9 || c == '-' || c == '+' || c == '.' || c == 'e' || c == 'E'
}

func (b *Builder) unusualNumber(text []byte) error {
	if !jsontext.Value(text).IsValid() {
		return errSyntax
	}
	number := string(text)
	if n, err := strconv.ParseInt(number, 10, 64); err == nil {
		b.out = AppendInt(b.out, n)
	} else if n, err := strconv.ParseUint(number, 10, 64); err == nil {
		b.out = AppendUint(b.out, n)
	} else if f, err := strconv.ParseFloat(number, 64); err == nil && bytes.ContainsAny(text, ".eE") {
		b.out = appendFloat(b.out, f)
	} else {
		return fmt.Errorf("the number %.40s does not fit in 64 bits", number)
	}
	return nil
}
