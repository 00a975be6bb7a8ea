package matchspec

import (
	"net/url"
	"regexp"
	"strings"
	"sync"
)

// Limits of a spec, far above real use.
const (
	maxLength = 4096
	maxDepth  = 32
)

// Parse reads a MatchSpec. Its error shows where the text goes wrong.
func Parse(text string) (*Spec, error) {
	s := span{text: text}
	if len(text) > maxLength {
		return nil, s.from(maxLength).flaw("a spec has at most %d bytes", maxLength).in("spec", text)
	}
	spec, flaw := parseSpec(s, true)
	if flaw != nil {
		return nil, flaw.in("spec", text)
	}
	return spec, nil
}

func parseSpec(s span, mayHaveCondition bool) (*Spec, *flaw) {
	spec := &Spec{text: s.text}
	s = s.trim()
	positional := s.next(positionalLength(s.text)).trim()
	if flaw := spec.parsePositional(positional); flaw != nil {
		return nil, flaw
	}
	if strings.HasPrefix(s.text, "[") {
		if flaw := spec.parseKeywords(&s, mayHaveCondition); flaw != nil {
			return nil, flaw
		}
	}
	if s = s.trim(); s.text != "" && s.text[0] != '#' {
		return nil, s.unexpected("after the brackets")
	}
	return spec, nil
}

// positionalLength finds the keywords or a comment, skipping regular expressions.
func positionalLength(text string) int {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '[', '#':
			return i
		case '^':
			i += max(0, strings.IndexByte(text[i:], '$'))
		}
	}
	return len(text)
}

func (s *Spec) parsePositional(rest span) *flaw {
	if isArchiveURL(rest.text) {
		return s.parseArchiveURL(rest)
	}
	if colon := strings.LastIndexByte(rest.text[:rest.until(spaces+"^")], ':'); colon >= 0 {
		// What follows the channel is a namespace, which CEP 29 ignores.
		prefix := rest.next(colon + 1).to(colon)
		end := strings.LastIndexByte(prefix.text, ':')
		if end < 0 || strings.Contains(prefix.text[end:], "/") {
			return prefix.from(colon).flaw("a channel and a name are separated by ::")
		}
		if flaw := s.setChannel(prefix.to(end)); flaw != nil {
			return flaw
		}
	}
	if flaw := s.parseName(&rest); flaw != nil || rest.text == "" {
		return flaw
	}
	return s.parseVersionAndBuild(rest.trim())
}

func isNameByte(c byte) bool { return isDigit(c) || isLetter(c) || strings.IndexByte("._-*", c) >= 0 }

func (s *Spec) parseName(rest *span) (flaw *flaw) {
	length := rest.while(isNameByte)
	if strings.HasPrefix(rest.text, "^") {
		if length = strings.IndexByte(rest.text, '$') + 1; length == 0 {
			return rest.flaw("a regular expression must end with $")
		}
	}
	name := rest.next(length)
	switch {
	case rest.until(spaces+"<>=!~(") > 0:
		return rest.unexpected("in a package name")
	case length == 0:
		return name.flaw("expected a package name, or * for any")
	}
	s.name, flaw = parsePattern(name)
	return flaw
}

func (s *Spec) parseVersionAndBuild(rest span) *flaw {
	version, flaw := parseConstraint(&rest, 0)
	if s.version = &version; flaw != nil || rest.text == "" {
		return flaw
	}
	switch {
	case rest.text[0] == '=':
		// In NAME=1.8=BUILD both signs are separators, so the version is exact.
		if rest = rest.from(1); version.bareEquals {
			version.operator = equal
		}
	case isSpace(rest.text[0]):
		rest = rest.trim()
	default:
		return rest.unexpected("after the version")
	}
	legal := rest.while(func(c byte) bool { return isNameByte(c) || c == '+' })
	if rest.text == "" || legal < len(rest.text) && !isRegex(rest.text) {
		return rest.from(legal).unexpected("in the build string")
	}
	return s.set("build", rest)
}

// knownSubdir tells a subdir from the last part of a channel's name, as in conda-forge.
var knownSubdir = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^(noarch|(linux|osx|win|freebsd|zos|emscripten|wasi|android|ios|iossimulator)-[a-z0-9*]+)$`)
})

func (s *Spec) setChannel(channel span) *flaw {
	if !isRegex(channel.text) {
		channel.text = strings.TrimRight(strings.ReplaceAll(channel.text, `\`, "/"), "/")
		if slash := strings.LastIndexByte(channel.text, '/'); slash >= 0 && knownSubdir().MatchString(channel.text[slash+1:]) {
			if flaw := s.set("subdir", channel.from(slash+1)); flaw != nil {
				return flaw
			}
			channel = channel.to(slash)
		}
	}
	p, flaw := parsePattern(channel)
	if channel.text != "" {
		s.channel = &p
	}
	return flaw
}

func isArchiveURL(text string) bool {
	return strings.Contains(text, "://") && !strings.Contains(text, "::") &&
		(strings.HasSuffix(text, ".conda") || strings.HasSuffix(text, ".tar.bz2"))
}

// parseArchiveURL reads CHANNEL/SUBDIR/NAME-VERSION-BUILD.EXT.
func (s *Spec) parseArchiveURL(address span) *flaw {
	slash := strings.LastIndexByte(address.text, '/')
	file := address.from(slash + 1)
	name, err := url.PathUnescape(file.text)
	parts := strings.Split(strings.TrimSuffix(strings.TrimSuffix(name, ".conda"), ".tar.bz2"), "-")
	if err != nil || len(parts) < 3 || parts[0] == "" {
		return file.flaw("expected a file name like NAME-VERSION-BUILD.conda")
	}
	last := len(parts) - 1
	version, flaw := parseVersion(span{parts[last-1], file.offset + len(strings.Join(parts[:last-1], "-")) + 1})
	if flaw != nil {
		return flaw
	}
	s.name = globOf(strings.Join(parts[:last-1], "-"))
	s.version = &constraint{operator: equal, version: version}
	if flaw := s.set("build", span{parts[last], file.offset}); flaw != nil {
		return flaw
	}
	return s.setChannel(address.to(slash))
}
