package matchspec

import (
	"cmp"
	"strings"
)

// maxVersionLength is four times CEP 26's limit, which old packages predate.
const maxVersionLength = 256

// Version is a version literal of CEP 33.
type Version struct {
	text string
	// main begins with the epoch. It is nil if text is not a version.
	main, local []segment
}

// segment is what stands between two separators.
type segment []component

// component is a run of digits, without leading zeros, or a run of letters.
// Its zero value is the number 0.
type component struct {
	rank rank
	text string
}

type rank int8

const (
	dev rank = iota - 2
	word
	number
	post
)

// ParseVersion reads a version literal.
func ParseVersion(text string) (Version, error) {
	version, flaw := parseVersion(span{text: text})
	return version, flaw.in("version", text)
}

// VersionOf is ParseVersion for a record, which must have a place in a list
// whatever it holds: a malformed version sorts first and satisfies no comparison.
func VersionOf(text string) Version {
	version, _ := parseVersion(span{text: text})
	return version
}

// String returns the version as it was written.
func (v Version) String() string { return v.text }

// Compare orders versions by CEP 33, in which 1.1 equals 1.1.0.
func (v Version) Compare(other Version) int {
	if v.main == nil || other.main == nil {
		return cmp.Or(cmp.Compare(len(v.main), len(other.main)), cmp.Compare(v.text, other.text))
	}
	if order := compareSegments(v.main, other.main); order != 0 {
		return order
	}
	return compareSegments(v.local, other.local)
}

func parseVersion(s span) (Version, *flaw) {
	malformed := Version{text: s.text}
	if len(s.text) > maxVersionLength {
		return malformed, s.from(maxVersionLength).flaw("a version has at most %d characters", maxVersionLength)
	}
	epoch, rest, hasEpoch := s.cut("!")
	if !hasEpoch {
		epoch, rest = span{}, s
	} else if !isNumber(epoch.text) {
		return malformed, epoch.flaw("an epoch must be a number")
	}
	main, local, hasLocal := rest.cut("+")
	version, flaw := malformed, (*flaw)(nil)
	version.main, flaw = appendSegments(append(make([]segment, 0, 5), segment{numberOf(epoch.text)}), main)
	if flaw == nil && hasLocal {
		version.local, flaw = appendSegments(nil, local)
	}
	if flaw != nil {
		return malformed, flaw
	}
	return version, nil
}

func appendSegments(segments []segment, s span) ([]segment, *flaw) {
	components := make([]component, 0, 4)
	for {
		end := strings.IndexAny(s.text, "._-")
		// A trailing underscore belongs to the text before it, as in openssl's 1.0.1_.
		last := end < 0 || end > 0 && end == len(s.text)-1 && s.text[end] != '.'
		if last {
			end = len(s.text)
		}
		start, flaw := len(components), (*flaw)(nil)
		if components, flaw = appendComponents(components, s.to(end)); flaw != nil {
			return nil, flaw
		}
		segments = append(segments, components[start:])
		if last {
			return segments, nil
		}
		s = s.from(end + 1)
	}
}

func appendComponents(components []component, s span) ([]component, *flaw) {
	if s.text == "" {
		return nil, s.flaw("expected a digit or letter of a version")
	}
	if !isDigit(s.text[0]) {
		components = append(components, component{})
	}
	for s.text != "" {
		if digits := s.while(isDigit); digits > 0 {
			components, s = append(components, numberOf(s.text[:digits])), s.from(digits)
			continue
		}
		letters := s.while(func(c byte) bool { return isLetter(c) || c == '_' || c == '-' })
		if letters == 0 {
			return nil, s.unexpected("in a version")
		}
		components, s = append(components, wordOf(s.text[:letters])), s.from(letters)
	}
	return components, nil
}

func numberOf(digits string) component { return component{number, strings.TrimLeft(digits, "0")} }

func wordOf(letters string) component {
	switch letters = strings.ReplaceAll(strings.ToLower(letters), "-", "_"); letters {
	case "dev":
		return component{rank: dev}
	case "post":
		return component{rank: post}
	}
	return component{word, letters}
}

// orZero stands in for what the shorter of two versions lacks.
func orZero[T any](items []T, i int) (item T) {
	if i < len(items) {
		return items[i]
	}
	return item
}

func compareSegments(a, b []segment) int {
	for i := range max(len(a), len(b)) {
		if order := orZero(a, i).compare(orZero(b, i)); order != 0 {
			return order
		}
	}
	return 0
}

func (s segment) compare(other segment) int {
	for i := range max(len(s), len(other)) {
		a, b := orZero(s, i), orZero(other, i)
		switch {
		case a == b:
		case a.rank != b.rank:
			return cmp.Compare(a.rank, b.rank)
		case a.rank == number && len(a.text) != len(b.text):
			return cmp.Compare(len(a.text), len(b.text))
		default:
			return cmp.Compare(a.text, b.text)
		}
	}
	return 0
}

// startsWith is fuzzy equality: 1.1.2 and 1.1a1 start with 1.1, and 1.10 does not.
func (v Version) startsWith(prefix Version) bool {
	return hasPrefix(v.main, prefix.main) && hasPrefix(v.local, prefix.local)
}

func hasPrefix(segments, prefix []segment) bool {
	for i, want := range prefix {
		have := orZero(segments, i)
		if i == len(prefix)-1 || i == len(segments)-1 {
			have = have[:min(len(have), len(want))]
		}
		if have.compare(want) != 0 {
			return false
		}
	}
	return true
}
