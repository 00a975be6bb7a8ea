package indexfile

import (
	"slices"

	"github.com/tufshard/tufshard/internal/matchspec"
)

// Match is a selected record. It is small, since an answer can have a million.
type Match struct {
	Name, Version, Build, Subdir string
	// Needs is the record's dependencies for which Filter.Need holds.
	Needs []string
	// Record is nil without Filter.Whole.
	Record *Record
}

// Filter selects records. A nil function selects all.
type Filter struct {
	// These say where the records are. Their archives are at ArchiveBase + FileName.
	Channel, Subdir, ArchiveBase string
	// Need must hold for a spec in depends or extra_depends.
	Need func(dependency string) bool
	// Package must hold for the record.
	Package func(*matchspec.Package) bool
	// Whole asks for Match.Record.
	Whole bool
}

// accepts first adds to p where it is.
func (f *Filter) accepts(p *matchspec.Package) bool {
	p.Channel, p.Subdir, p.URL = f.Channel, f.Subdir, f.ArchiveBase+p.FileName
	return f.Package == nil || f.Package(p)
}

// Select returns the matches among the records of a shard, in their order.
func (f Filter) Select(records []Record) (matches []Match) {
	for _, r := range records {
		match := Match{Name: r.Name, Version: r.Version, Build: r.Build, Subdir: f.Subdir, Needs: f.needsOf(&r)}
		if f.Need != nil && match.Needs == nil || !f.accepts(&r.Package) {
			continue
		}
		if f.Whole {
			match.Record = &r
		}
		matches = append(matches, match)
	}
	return matches
}

func (f *Filter) needsOf(r *Record) (needs []string) {
	if f.Need == nil {
		return nil
	}
	all := slices.Clip(r.Depends)
	for _, extra := range r.Extras {
		all = append(all, extra.Depends...)
	}
	for _, dependency := range all {
		if f.Need(dependency) {
			needs = append(needs, dependency)
		}
	}
	return needs
}
