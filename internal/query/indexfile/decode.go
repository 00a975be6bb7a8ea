package indexfile

import (
	"encoding/hex"

	"github.com/tufshard/tufshard/internal/matchspec"
	"github.com/tufshard/tufshard/internal/query/indexfile/schema"
)

// Select returns what the filter selects of a package, as Filter.Select does. It
// decodes no more of a record than the filter asks for.
func (f *File) Select(entry Entry, filter Filter) ([]Match, error) {
	return decode(f, entry.block, func(data []byte) []Match {
		stored, r := schema.GetRootAsPackage(data, 0), new(schema.Record)
		needs, constraints := texts(stored.NeedsLength(), stored.Needs), texts(stored.ConstraintsLength(), stored.Constraints)
		wanted := list(len(needs), func(i int) bool { return filter.Need != nil && filter.Need(needs[i]) })
		p := new(matchspec.Package)
		matches := make([]Match, 0, min(stored.RecordsLength(), 1024))
		for i := range stored.RecordsLength() {
			stored.Records(r, i)
			match := Match{Name: entry.Name, Subdir: filter.Subdir}
			if filter.Need != nil {
				if match.Needs = neededBy(r, needs, wanted); match.Needs == nil {
					continue
				}
			}
			if filter.Package != nil || filter.Whole {
				if *p = packageOf(entry.Name, r); !filter.accepts(p) {
					continue
				}
			}
			if match.Version, match.Build = text(r.Version()), text(r.Build()); filter.Whole {
				match.Record = &Record{*p, pick(needs, r.DependsLength(), r.Depends),
					pick(constraints, r.ConstrainsLength(), r.Constrains), extrasOf(r, needs)}
			}
			matches = append(matches, match)
		}
		return matches
	})
}

// Encoded returns a package as it is stored, for the next index.
func (f *File) Encoded(entry Entry) (Encoded, error) { return decode(f, entry.block, encodedOf) }

func encodedOf(data []byte) Encoded {
	stored := schema.GetRootAsPackage(data, 0)
	return Encoded{data, texts(stored.NeedsLength(), stored.Needs), stored.RecordsLength()}
}

// neededBy returns the wanted needs that a record has.
func neededBy(r *schema.Record, needs []string, wanted []bool) (found []string) {
	add := func(position uint32) {
		switch {
		case !wanted[position]:
		case found == nil: // one is usual, and takes no memory this way
			found = needs[position : position+1 : position+1]
		default:
			found = append(found, needs[position])
		}
	}
	for i := range r.DependsLength() {
		add(r.Depends(i))
	}
	for i := range r.ExtraDependsLength() {
		var group schema.Group
		r.ExtraDepends(&group, i)
		for j := range group.MembersLength() {
			add(group.Members(j))
		}
	}
	return found
}

func packageOf(name string, r *schema.Record) matchspec.Package {
	md5, sha256 := r.Md5Bytes(), r.Sha256Bytes()
	digests := text(hex.AppendEncode(hex.AppendEncode(make([]byte, 0, 2*(len(md5)+len(sha256))), md5), sha256))
	return matchspec.Package{
		Name: name, Version: text(r.Version()), Build: text(r.Build()), BuildNumber: r.BuildNumber(),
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
