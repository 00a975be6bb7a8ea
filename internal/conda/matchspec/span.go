package matchspec

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

// span is a piece of the input that knows where it stands, for error messages.
type span struct {
	text   string
	offset int
}

func (s span) from(i int) span { return span{s.text[i:], s.offset + i} }

func (s span) to(i int) span { return span{s.text[:i], s.offset} }

func (s span) cut(separator string) (before, after span, found bool) {
	i := strings.Index(s.text, separator)
	if i < 0 {
		return s, s.from(len(s.text)), false
	}
	return s.to(i), s.from(i + len(separator)), true
}

// while counts the leading bytes that pass the test.
func (s span) while(test func(byte) bool) int {
	n := 0
	for n < len(s.text) && test(s.text[n]) {
		n++
	}
	return n
}

// until counts the bytes before the first of stops.
func (s span) until(stops string) int {
	if i := strings.IndexAny(s.text, stops); i >= 0 {
		return i
	}
	return len(s.text)
}

const spaces = " \t\r\n"

func (s span) trim() span {
	s = s.from(s.while(isSpace))
	return s.to(len(strings.TrimRight(s.text, spaces)))
}

// take consumes token, and the spaces before it, if it comes next.
func (s *span) take(token string) bool {
	next := s.from(s.while(isSpace))
	if !strings.HasPrefix(next.text, token) {
		return false
	}
	*s = next.from(len(token))
	return true
}

// next consumes n bytes.
func (s *span) next(n int) span {
	head := s.to(n)
	*s = s.from(n)
	return head
}

func (s *span) skipSpaces() { s.next(s.while(isSpace)) }

func isSpace(c byte) bool  { return c <= ' ' && strings.IndexByte(spaces, c) >= 0 }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }

func isNumber(text string) bool { return text != "" && span{text: text}.while(isDigit) == len(text) }

// flaw is a syntax error at a byte of the input.
type flaw struct {
	offset int
	reason string
}

func (s span) flaw(format string, args ...any) *flaw {
	return &flaw{s.offset, fmt.Sprintf(format, args...)}
}

func (s span) unexpected(where string) *flaw {
	if s.text == "" {
		return s.flaw("unexpected end %s", where)
	}
	first, _ := utf8.DecodeRuneInString(s.text)
	return s.flaw("unexpected %q %s", first, where)
}

// in makes an error that shows the input with a caret under the flaw. Nil stays nil.
func (f *flaw) in(what, input string) error {
	if f == nil {
		return nil
	}
	const context = 60
	offset := min(f.offset, len(input))
	before, after := []rune(input[:offset]), []rune(input[offset:])
	left := text.Line(string(before[max(0, len(before)-context):]))
	right := text.Line(string(after[:min(len(after), context)]))
	return fault.Input.Errorf("malformed %s at column %d: %s\n  %s%s\n  %s^",
		what, len(before)+1, f.reason, left, right, strings.Repeat(" ", utf8.RuneCountInString(left)))
}
