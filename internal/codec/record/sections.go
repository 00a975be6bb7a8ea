package record

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// Section is one map from keys to records.
type Section struct {
	Extension string // under v3
	Entries   []SectionEntry
}

// SectionEntry is one member of a Section.
type SectionEntry struct {
	Key    string
	Fields msgpack.Value
}

// FirstV3 is how many sections come before those of v3.
const FirstV3 = 2

// Sections puts n records into packages, packages.conda and each extension of v3, all sorted.
func Sections(n int, record func(i int) Record) []Section {
	all := make([]Section, FirstV3)
	var v3 map[string]int
	for next := range n {
		r := record(next)
		place, i := r.Place(), 0
		switch r.Section() {
		case SectionConda:
			i = 1
		case SectionV3:
			if v3 == nil {
				v3 = map[string]int{}
			}
			if i = v3[place.Extension]; i == 0 {
				i, v3[place.Extension] = len(all), len(all)
				all = append(all, Section{Extension: place.Extension})
			}
		}
		all[i].Entries = append(all[i].Entries, SectionEntry{place.Key, r.Fields()})
	}
	slices.SortFunc(all[FirstV3:], func(a, b Section) int { return cmp.Compare(a.Extension, b.Extension) })
	for i := range all {
		all[i].sort()
	}
	return all
}

// sort keeps one record of a key, the same one in any order, so the map is always valid.
func (s *Section) sort() {
	slices.SortFunc(s.Entries, func(a, b SectionEntry) int {
		if order := strings.Compare(a.Key, b.Key); order != 0 {
			return order
		}
		return bytes.Compare(a.Fields, b.Fields)
	})
	s.Entries = slices.CompactFunc(s.Entries, func(a, b SectionEntry) bool { return a.Key == b.Key })
}
