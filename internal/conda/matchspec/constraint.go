package matchspec

import (
	"slices"
	"strings"
)

// constraint is a version specifier: a clause, or several joined by "," or "|".
// Its zero value accepts everything.
type constraint struct {
	operator operator
	version  Version
	pattern  pattern
	operands []constraint
	// bareEquals marks a clause like "=1.8", whose sign may turn out to be a separator.
	bareEquals bool
}

type operator int8

const (
	allOf operator = iota
	anyOf
	textLike
	textUnlike
	equal
	notEqual
	startsWith
	notStartsWith
	less
	lessOrEqual
	greater
	greaterOrEqual
)

func (c *constraint) matches(v Version) bool {
	switch c.operator {
	case allOf, anyOf:
		decisive := c.operator == anyOf
		for i := range c.operands {
			if c.operands[i].matches(v) == decisive {
				return decisive
			}
		}
		return !decisive
	case textLike, textUnlike:
		return c.pattern.matches(v.text) == (c.operator == textLike)
	case startsWith, notStartsWith:
		return v.main != nil && v.startsWith(c.version) == (c.operator == startsWith)
	}
	return v.main != nil && c.operator.accepts(v.Compare(c.version))
}

// accepts judges the result of a comparison.
func (o operator) accepts(order int) bool {
	switch {
	case order < 0:
		return o == less || o == lessOrEqual || o == notEqual
	case order > 0:
		return o == greater || o == greaterOrEqual || o == notEqual
	}
	return o == equal || o == lessOrEqual || o == greaterOrEqual
}

// parseWholeConstraint refuses anything after the specifier.
func parseWholeConstraint(s span) (constraint, *flaw) {
	c, flaw := parseConstraint(&s, 0)
	if s = s.trim(); flaw == nil && s.text != "" {
		flaw = s.unexpected("after the version")
	}
	return c, flaw
}

// parseConstraint consumes as much of s as is a version specifier.
func parseConstraint(s *span, depth int) (constraint, *flaw) {
	return parseJoined(s, "|", anyOf, func() (constraint, *flaw) {
		return parseJoined(s, ",", allOf, func() (constraint, *flaw) { return parseGroup(s, depth) })
	})
}

func parseJoined(s *span, separator string, join operator, operand func() (constraint, *flaw)) (constraint, *flaw) {
	var operands []constraint
	for {
		next, flaw := operand()
		more := flaw == nil && s.take(separator)
		if flaw != nil || !more && operands == nil {
			return next, flaw
		}
		if operands = append(operands, next); !more {
			return constraint{operator: join, operands: operands}, nil
		}
	}
}

func parseGroup(s *span, depth int) (constraint, *flaw) {
	s.skipSpaces()
	open := *s
	if !s.take("(") {
		return parseClause(s)
	}
	if depth == maxDepth {
		return constraint{}, open.flaw("parentheses nest at most %d deep", maxDepth)
	}
	c, flaw := parseConstraint(s, depth+1)
	if flaw == nil && !s.take(")") {
		flaw = open.flaw("this parenthesis is not closed")
	}
	return c, flaw
}

func parseClause(s *span) (constraint, *flaw) {
	if strings.HasPrefix(s.text, "^") {
		end := strings.IndexByte(s.text, '$')
		if end < 0 {
			return constraint{}, s.flaw("a regular expression must end with $")
		}
		p, flaw := parsePattern(s.next(end + 1))
		return constraint{operator: textLike, pattern: p}, flaw
	}
	sign := s.next(s.while(func(c byte) bool { return strings.IndexByte("<>=!~", c) >= 0 }))
	if _, known := operators[sign.text]; !known {
		return constraint{}, sign.flaw("unknown operator %q", sign.text)
	}
	s.skipSpaces()
	literal := s.next(s.until(spaces + ",|()<>=~"))
	if literal.text == "" {
		return constraint{}, literal.flaw("expected a version")
	}
	return clauseOf(sign.text, literal)
}

// operators gives each sign's meaning before a plain version, and before one
// that ends in a glob. Solvers read "!=1.1" as inequality, although CEP 29 makes
// it fuzzy, and tolerate a glob after a comparison.
var operators = map[string]struct{ plain, globbed operator }{
	"":   {equal, startsWith},
	"==": {equal, startsWith},
	"=":  {startsWith, startsWith},
	"!=": {notEqual, notStartsWith},
	"<":  {less, less},
	"<=": {lessOrEqual, lessOrEqual},
	">":  {greater, greaterOrEqual},
	">=": {greaterOrEqual, greaterOrEqual},
	"~=": {greaterOrEqual, greaterOrEqual},
}

func clauseOf(sign string, literal span) (constraint, *flaw) {
	stem, op := literal, operators[sign].plain
	for strings.HasSuffix(stem.text, "*") {
		stem.text, op = strings.TrimSuffix(stem.text[:len(stem.text)-1], "."), operators[sign].globbed
	}
	switch {
	case stem.text == "" && literal.text[0] == '*' && !slices.Contains([]string{"!=", "<", ">"}, sign):
		return constraint{}, nil
	case strings.Contains(stem.text, "*"):
		return globClause(operators[sign].globbed, literal)
	}
	version, flaw := parseVersion(stem)
	c := constraint{operator: op, version: version, bareEquals: sign == "=" && stem == literal}
	if sign == "~=" && flaw == nil {
		series := Version{main: version.main[:len(version.main)-1], local: version.local}
		c = constraint{operands: []constraint{c, {operator: startsWith, version: series}}}
	}
	return c, flaw
}

// globClause is a version with an asterisk inside, which is matched as text.
func globClause(op operator, literal span) (constraint, *flaw) {
	legal := literal.while(func(c byte) bool { return isDigit(c) || isLetter(c) || strings.IndexByte("._-+!*", c) >= 0 })
	switch {
	case legal < len(literal.text):
		return constraint{}, literal.from(legal).unexpected("in a version")
	case op == startsWith:
		return constraint{operator: textLike, pattern: globOf(literal.text)}, nil
	case op == notStartsWith:
		return constraint{operator: textUnlike, pattern: globOf(literal.text)}, nil
	}
	return constraint{}, literal.from(literal.until("*")).flaw("a version that is compared cannot have * inside")
}
