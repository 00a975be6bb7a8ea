package matchspec

import (
	"math/big"
	"slices"
	"strings"
)

// Overlaps reports whether one package could match both specs, whether or not
// a channel has it. One of the names should be exact, as a dependency's is.
// Pre-releases count only where a spec names one, so 3.12.* does not overlap
// <3.12.0a0, although 3.12.0dev would match both.
func (s *Spec) Overlaps(other *Spec) bool {
	if !s.name.overlaps(other.name) {
		return false
	}
	for _, mine := range s.fields {
		for _, theirs := range other.fields {
			if mine.key == theirs.key && !mine.pattern.overlaps(theirs.pattern) {
				return false
			}
		}
	}
	return s.version.overlaps(other.version) && s.buildNumber.overlaps(other.buildNumber)
}

// overlaps tries the versions at which either constraint starts to hold: what
// two ranges share begins where one of them begins.
func (c *constraint) overlaps(other *constraint) bool {
	if c == nil || other == nil {
		return true
	}
	candidates := other.appendStarts(c.appendStarts([]Version{VersionOf("0")}))
	return slices.ContainsFunc(candidates, func(v Version) bool { return c.matches(v) && other.matches(v) })
}

func (c *constraint) appendStarts(starts []Version) []Version {
	switch c.operator {
	case allOf, anyOf:
		for i := range c.operands {
			starts = c.operands[i].appendStarts(starts)
		}
	case equal, startsWith, greaterOrEqual:
		starts = append(starts, c.version)
	case greater, notEqual:
		starts = append(starts, c.version.justAbove())
	case notStartsWith:
		starts = append(starts, c.version.nextSeries())
	case textLike:
		starts = append(starts, VersionOf(strings.ReplaceAll(c.pattern.text, "*", "0")))
	}
	return starts
}

// justAbove is above v, and below any higher version that someone would write.
func (v Version) justAbove() Version {
	return Version{v.text, slices.Concat(v.main, make([]segment, 8), []segment{{{number, "1"}}}), nil}
}

// nextSeries is the first release that does not start with v: 1.3 for 1.2.
func (v Version) nextSeries() Version {
	last := len(v.main) - 1
	n, _ := new(big.Int).SetString("0"+v.main[last][0].text, 10)
	next := segment{numberOf(n.Add(n, big.NewInt(1)).String())}
	return Version{v.text, append(slices.Clone(v.main[:last]), next), nil}
}
