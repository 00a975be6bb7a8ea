package matchspec

import (
	"regexp"
	"strings"
)

// pattern matches a string as CEP 29 says: exactly, by glob or by regular
// expression, and always ignoring case.
type pattern struct {
	text  string   // in lower case
	parts []string // of a glob: what stands between its asterisks
	regex *regexp.Regexp
}

func isRegex(text string) bool { return strings.HasPrefix(text, "^") && strings.HasSuffix(text, "$") }

func parsePattern(s span) (pattern, *flaw) {
	if !isRegex(s.text) {
		return globOf(s.text), nil
	}
	// Go's expressions run in linear time, and lack the lookaround that CEP 29 discourages.
	regex, err := regexp.Compile("(?i)" + s.text)
	if err != nil {
		return pattern{}, s.flaw("%s", strings.Replace(err.Error(), "(?i)", "", 1))
	}
	return pattern{text: s.text, regex: regex}, nil
}

func globOf(text string) pattern {
	p := pattern{text: strings.ToLower(text)}
	if strings.Contains(text, "*") {
		p.parts = strings.Split(p.text, "*")
	}
	return p
}

func (p pattern) isLiteral() bool { return p.regex == nil && p.parts == nil }

func (p pattern) matches(value string) bool {
	if p.regex != nil {
		return p.regex.MatchString(value)
	}
	value = strings.ToLower(value)
	if p.parts == nil {
		return value == p.text
	}
	value, ok := strings.CutPrefix(value, p.parts[0])
	for _, part := range p.parts[1 : len(p.parts)-1] {
		if ok {
			_, value, ok = strings.Cut(value, part)
		}
	}
	return ok && strings.HasSuffix(value, p.parts[len(p.parts)-1])
}

// overlaps reports whether some string matches both. Where a regular
// expression meets anything but a literal, it assumes so.
func (p pattern) overlaps(other pattern) bool {
	switch {
	case p.isLiteral():
		return other.matches(p.text)
	case other.isLiteral():
		return p.matches(other.text)
	case p.regex != nil || other.regex != nil:
		return true
	}
	// Each glob's asterisks can swallow the other's middle, so only the ends can conflict.
	agree := func(has func(string, string) bool, a, b string) bool { return has(a, b) || has(b, a) }
	return agree(strings.HasPrefix, p.parts[0], other.parts[0]) &&
		agree(strings.HasSuffix, p.parts[len(p.parts)-1], other.parts[len(other.parts)-1])
}
