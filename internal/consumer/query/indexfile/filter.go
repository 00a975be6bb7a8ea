package indexfile

import (
	"slices"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
)

// Match is a selected record. It is small, since an answer can have a million.
type Match struct {
	Name, Version, Build, Subdir string
	// Needs is the record's dependencies for which Filter.Need holds, sorted.
	Needs []string
	// Record is nil without Filter.Whole.
	Record *Record
}

// Filter selects records. Its zero value selects all.
type Filter struct {
	// These say where the records are. Their archives are at ArchiveBase + FileName.
	Channel, Subdir, ArchiveBase string
	// Need must hold for a spec in depends or extra_depends.
	Need func(dependency string) bool
	// Spec must match the record. The caller has matched the name.
	Spec *matchspec.Spec
	// Whole asks for Match.Record.
	Whole bool
}

func (f *Filter) needsDetails() bool { return f.Whole || f.Spec != nil && f.Spec.NeedsFields() }

// versionTest is quick on runs of one version.
func (f *Filter) versionTest() func(version string) bool {
	last, accepted := "", false
	return func(version string) bool {
		if version != last {
			last, accepted = version, f.Spec == nil || f.Spec.MatchesVersion(matchspec.VersionOf(version))
		}
		return accepted
	}
}

// accepts first adds to p where it is.
func (f *Filter) accepts(p *matchspec.Package) bool {
	p.Channel, p.Subdir, p.URL = f.Channel, f.Subdir, f.ArchiveBase+p.FileName
	return f.Spec == nil || f.Spec.Matches(p)
}

// Select appends the matches among the records of a shard, in their order.
func (f *Filter) Select(matches []Match, records []Record) []Match {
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
	return sortedSet(needs)
}

func sortedSet(texts []string) []string {
	slices.Sort(texts)
	return slices.Compact(texts)
}
