package matchspec

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// otherKeys are the keys that are not in fieldValues.
var otherKeys = []string{"channel", "extras", "flags", "name", "namespace", "version", "when"}

// The grammars of CEP 44 and 45.
var (
	extraName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[a-z0-9_.+-]{1,64}$`) })
	flagGlob  = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[a-z0-9_*]+(:[a-z0-9_*]+)?$`) })
)

// parseKeywords consumes [KEY=VALUE, ...].
func (s *Spec) parseKeywords(rest *span, mayHaveCondition bool) *flaw {
	var seen []string
	return parseList(rest, func() *flaw {
		key := rest.next(rest.while(func(c byte) bool { return isLetter(c) || isDigit(c) || c == '_' }))
		switch {
		case key.text == "":
			return rest.unexpected("where a key should be")
		case fieldValues[key.text] == nil && !slices.Contains(otherKeys, key.text):
			known := slices.AppendSeq(slices.Clone(otherKeys), maps.Keys(fieldValues))
			slices.Sort(known)
			return key.flaw("unknown key %.40q; the keys are %s", key.text, strings.Join(known, ", "))
		case slices.Contains(seen, key.text):
			return key.flaw("the key %s is given twice", key.text)
		case key.text == "when" && !mayHaveCondition:
			return key.flaw("a condition cannot have a condition of its own")
		case !rest.take("="):
			return rest.flaw("expected = after %s", key.text)
		}
		seen = append(seen, key.text)
		rest.skipSpaces()
		return s.parseKeyword(key.text, rest)
	})
}

// parseList consumes a bracketed list whose items are separated by commas or spaces.
func parseList(rest *span, item func() *flaw) *flaw {
	open := rest.next(1)
	for !rest.take("]") {
		if rest.skipSpaces(); rest.text == "" {
			return open.flaw("this bracket is not closed")
		}
		if flaw := item(); flaw != nil {
			return flaw
		}
		if !rest.take(",") && rest.until(spaces+"]") > 0 {
			return rest.unexpected("after a value; quote a value that holds it")
		}
	}
	return nil
}

func (s *Spec) parseKeyword(key string, rest *span) *flaw {
	switch key {
	case "extras":
		_, flaw := parseNames(rest, extraName())
		return flaw
	case "flags":
		flags, flaw := parseNames(rest, flagGlob())
		for _, flag := range flags {
			s.flags = append(s.flags, globOf(flag))
		}
		return flaw
	}
	value, flaw := parseValue(rest)
	if flaw != nil {
		return flaw
	}
	switch key {
	case "name", "namespace":
		return nil // CEP 29 ignores both
	case "when":
		return checkCondition(value)
	case "channel":
		return s.setChannel(value)
	case "version":
		version, flaw := parseWholeConstraint(value)
		s.version = &version
		return flaw
	case "build_number":
		if value.text != "" && value.until("<>=!") == 0 {
			return s.compareBuildNumber(value)
		}
	}
	return s.set(key, value)
}

// compareBuildNumber reads a form like ">=2", which CEP 29 lacks and solvers have.
func (s *Spec) compareBuildNumber(value span) *flaw {
	digits := value.from(value.while(func(c byte) bool { return strings.IndexByte("<>=! ", c) >= 0 }))
	if !isNumber(digits.text) {
		return digits.flaw("expected a number")
	}
	comparison, flaw := parseWholeConstraint(value)
	s.buildNumber = &comparison
	return flaw
}

// parseNames consumes one name or a list of them.
func parseNames(rest *span, grammar *regexp.Regexp) (names []string, _ *flaw) {
	one := func() *flaw {
		name, flaw := parseValue(rest)
		if name = name.trim(); flaw == nil && !grammar.MatchString(name.text) {
			return name.flaw("expected a name that matches %s", grammar)
		}
		names = append(names, name.text)
		return flaw
	}
	var flaw *flaw
	if strings.HasPrefix(rest.text, "[") {
		flaw = parseList(rest, one)
	} else {
		flaw = one()
	}
	return names, flaw
}

// parseValue consumes a bare or quoted value. In quotes, a backslash escapes a
// quote or a backslash and is otherwise kept, so that '^1\.2$' works as in Python.
func parseValue(rest *span) (span, *flaw) {
	if rest.text == "" || rest.until(`'"`) > 0 {
		value := rest.next(rest.until(spaces + `,[]'"`))
		if value.text == "" {
			return value, value.flaw("expected a value")
		}
		return value, nil
	}
	var value []byte
	for i := 1; i < len(rest.text); i++ {
		switch c := rest.text[i]; {
		case c == rest.text[0]:
			return span{string(value), rest.next(i+1).offset + 1}, nil
		case c == '\\' && rest.from(i+1).until(`'"\`) == 0 && i+1 < len(rest.text):
			i++
		}
		value = append(value, rest.text[i])
	}
	return span{}, rest.flaw("this quote is not closed")
}
