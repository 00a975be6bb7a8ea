package indexfile

import (
	"encoding/hex"
	"slices"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile/schema"
)

// Select appends what the filter selects of a package, as Filter.Select does.
// With Filter.Need, the entry must come from Dependents with the same function.
// It reads the package's details only if the filter asks about them.
func (f *File) Select(matches []Match, entry Entry, filter *Filter) (_ []Match, err error) {
	data, err := f.read(entry.block)
	if err != nil {
		return nil, err
	}
	defer catch(&err)
	summary := schema.GetRootAsSummary(data, 0)
	needs, acceptsVersion := neededBy(summary, entry.needs), filter.versionTest()
	var more *details
	for i := range summary.VersionsLength() {
		if filter.Need != nil && needs[i] == nil {
			continue
		}
		match := Match{Name: entry.Name, Version: text(summary.Versions(i)), Build: text(summary.Builds(i)), Subdir: filter.Subdir}
		if !acceptsVersion(match.Version) {
			continue
		}
		if filter.Need != nil {
			match.Needs = needs[i]
		}
		if more == nil && filter.needsDetails() {
			if more, err = f.details(entry, summary); err != nil {
				return nil, err
			}
		}
		if more == nil || more.complete(&match, i, filter) {
			matches = append(matches, match)
		}
	}
	return matches, nil
}

// neededBy returns, for each record, those of the needs at these positions that it has.
func neededBy(summary *schema.Summary, positions []uint32) [][]string {
	if positions == nil {
		return nil
	}
	records := min(summary.VersionsLength(), len(summary.Table().Bytes)) // the length is not to be trusted
	needs, specs := make([][]string, records), make([]string, len(positions))
	var group schema.Group
	for i, position := range positions {
		summary.Needs(&group, int(position))
		specs[i] = text(group.Name())
		for j := range group.MembersLength() {
			if record := group.Members(j); needs[record] == nil {
				needs[record] = specs[i : i+1 : i+1] // one is usual, and takes no memory this way
			} else {
				needs[record] = sortedSet(append(slices.Clone(needs[record]), specs[i]))
			}
		}
	}
	return needs
}

// Encoded returns a package as it is stored, for the next index.
func (f *File) Encoded(entry Entry) (Encoded, error) {
	details, err := f.read(entry.details)
	if err != nil {
		return Encoded{}, err
	}
	return decode(f, entry.block, func(data []byte) Encoded {
		summary := schema.GetRootAsSummary(data, 0)
		return Encoded{data, details, needsIn(summary), summary.VersionsLength()}
	})
}

func needsIn(summary *schema.Summary) []string {
	var group schema.Group
	return list(summary.NeedsLength(), func(i int) string {
		summary.Needs(&group, i)
		return text(group.Name())
	})
}

// details is a package's Details, and room to decode one record.
type details struct {
	*schema.Details
	needs, constraints []string
	stored             schema.Record
	fields             matchspec.Package
}

func (f *File) details(entry Entry, summary *schema.Summary) (*details, error) {
	return decode(f, entry.details, func(data []byte) *details {
		stored := schema.GetRootAsDetails(data, 0)
		return &details{Details: stored, needs: needsIn(summary), constraints: texts(stored.ConstraintsLength(), stored.Constraints)}
	})
}

// complete reports whether the filter accepts record i, and adds what it asks for.
func (d *details) complete(match *Match, i int, filter *Filter) bool {
	r := &d.stored
	d.Records(r, i)
	if d.fields = packageOf(match, r); !filter.accepts(&d.fields) {
		return false
	}
	if filter.Whole {
		match.Record = &Record{d.fields, pick(d.needs, r.DependsLength(), r.Depends),
			pick(d.constraints, r.ConstrainsLength(), r.Constrains), extrasOf(r, d.needs)}
	}
	return true
}

func packageOf(match *Match, r *schema.Record) matchspec.Package {
	md5, sha256 := r.Md5Bytes(), r.Sha256Bytes()
	digests := text(hex.AppendEncode(hex.AppendEncode(make([]byte, 0, 2*(len(md5)+len(sha256))), md5), sha256))
	return matchspec.Package{
		Name: match.Name, Version: match.Version, Build: match.Build, BuildNumber: r.BuildNumber(),
		FileName: text(r.FileName()), MD5: digests[:2*len(md5)], SHA256: digests[2*len(md5):], Size: r.Size(), Timestamp: r.Timestamp(),
		License: text(r.License()), LicenseFamily: text(r.LicenseFamily()), Noarch: text(r.Noarch()),
		Features: text(r.Features()), TrackFeatures: text(r.TrackFeatures()),
		PythonSitePackagesPath: text(r.PythonSitePackagesPath()), Flags: texts(r.FlagsLength(), r.Flags),
	}
}

func extrasOf(r *schema.Record, needs []string) []Extra {
	return list(r.ExtraDependsLength(), func(i int) Extra {
		var group schema.Group
		r.ExtraDepends(&group, i)
		return Extra{text(group.Name()), pick(needs, group.MembersLength(), group.Members)}
	})
}

func texts(length int, item func(int) []byte) []string {
	return list(length, func(i int) string { return text(item(i)) })
}

func pick(from []string, length int, position func(int) uint32) []string {
	return list(length, func(i int) string { return from[position(i)] })
}
