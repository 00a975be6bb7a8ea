package shard

import (
	"bytes"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// DependencyName returns the package that a match spec names. It returns false
// for virtual packages, globs and anything else that is not a legal name.
func DependencyName(spec string) (string, bool) {
	name := strings.ToLower(string(namePart([]byte(spec))))
	if layout.CheckName(name) != nil {
		return "", false
	}
	return name, true
}

var endsName = func() (table [256]bool) {
	for _, c := range []byte("[ \t\n\v\f\r<>=!~;(#") {
		table[c] = true
	}
	return table
}()

// namePart cuts off a spec's channel and constraints.
func namePart(spec []byte) []byte {
	start := 0
	for i, c := range spec {
		if endsName[c] {
			return spec[start:i]
		}
		if c == ':' {
			start = i + 1
		}
	}
	return spec[start:]
}

// DependencyNames returns the sorted names in the records' depends and
// extra_depends, whatever their conditions.
func (s Shard) DependencyNames() []string {
	seen := map[string]bool{}
	var names []string
	for spec := range s.specs() {
		part := namePart(spec)
		if seen[string(part)] {
			continue
		}
		seen[string(part)] = true
		if name, ok := DependencyName(string(part)); ok {
			names = append(names, name)
		}
	}
	return sortedSet(names)
}

// UnparsableDependencies returns the sorted specs that [Shard.DependencyNames]
// skips, apart from virtual packages. They deserve a warning.
func (s Shard) UnparsableDependencies() []string {
	good, bad := map[string]bool{}, map[string]bool{}
	for spec := range s.specs() {
		part := namePart(spec)
		if good[string(part)] || bytes.HasPrefix(part, []byte("__")) {
			continue
		}
		if _, ok := DependencyName(string(part)); ok {
			good[string(part)] = true
		} else {
			bad[string(spec)] = true
		}
	}
	return slices.Sorted(maps.Keys(bad))
}

func (s Shard) specs() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, r := range s.Records {
			if !record.Record(r).EachDependency(yield) {
				return
			}
		}
	}
}
