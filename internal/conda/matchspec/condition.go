package matchspec

import "strings"

// checkCondition checks the value of "when" (CEP 43): specs joined by "and" and
// "or", with parentheses. Only a solver can evaluate it, so nothing is kept.
func checkCondition(s span) *flaw {
	flaw := checkTerms(&s, 0)
	if s = s.trim(); flaw == nil && s.text != "" {
		return s.unexpected("in the condition")
	}
	return flaw
}

func checkTerms(s *span, depth int) *flaw {
	for {
		if flaw := checkTerm(s, depth); flaw != nil {
			return flaw
		}
		s.skipSpaces()
		length := conjunctionLength(s.text)
		if length == 0 {
			return nil
		}
		s.next(length)
	}
}

func checkTerm(s *span, depth int) *flaw {
	s.skipSpaces()
	open := *s
	if !s.take("(") {
		_, flaw := parseSpec(s.next(termLength(s.text)), false)
		return flaw
	}
	if depth == maxDepth {
		return open.flaw("parentheses nest at most %d deep", maxDepth)
	}
	flaw := checkTerms(s, depth+1)
	if flaw == nil && !s.take(")") {
		return open.flaw("this parenthesis is not closed")
	}
	return flaw
}

// conjunctionLength is that of the word "and" or "or" at the start of text, or 0.
func conjunctionLength(text string) int {
	length := span{text: text}.until(spaces + "(")
	if text[:length] == "and" || text[:length] == "or" {
		return length
	}
	return 0
}

// termLength finds the end of the spec that text starts with.
func termLength(text string) int {
	var quote byte
	depth := 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quote != 0 && c == '\\':
			i++
		case quote != 0:
			if c == quote {
				quote = 0
			}
		case strings.IndexByte(`'"`, c) >= 0:
			quote = c
		case c == '(' || c == '[':
			depth++
		case depth > 0 && (c == ')' || c == ']'):
			depth--
		case depth == 0 && (c == ')' || isSpace(c) && conjunctionLength(text[i+1:]) > 0):
			return i
		}
	}
	return len(text)
}
