package indexfile

import (
	"encoding/hex"

	"github.com/tufshard/tufshard/internal/matchspec"
	"github.com/tufshard/tufshard/internal/query/indexfile/schema"
)

// Records returns what the filter selects of a package, in the order of
// RecordsOf. It decodes no more of a record than it takes to reject it.
func (f *File) Records(entry Entry, filter Filter) ([]Record, error) {
	return decode(f, entry.block, func(data []byte) (records []Record) {
		stored, r := schema.GetRootAsPackage(data, 0), new(schema.Record)
		needs, constraints := texts(stored.NeedsLength(), stored.Needs), texts(stored.ConstraintsLength(), stored.Constraints)
		wanted := list(len(needs), func(i int) bool { return filter.Need != nil && filter.Need(needs[i]) })
		p := new(matchspec.Package)
		for i := range stored.RecordsLength() {
			if stored.Records(r, i); filter.Need != nil && !needsAny(r, wanted) {
				continue
			}
			if *p = packageOf(entry.Name, r); filter.Package != nil && !filter.Package(p) {
				continue
			}
			if records == nil {
				records = make([]Record, 0, min(stored.RecordsLength()-i, 64))
			}
			records = append(records, Record{
				Package:    *p,
				Depends:    pick(needs, r.DependsLength(), r.Depends),
				Constrains: pick(constraints, r.ConstrainsLength(), r.Constrains),
				Extras:     extrasOf(r, needs),
			})
		}
		return records
	})
}

// Encoded returns a package as it is stored, for the next index.
func (f *File) Encoded(entry Entry) (Encoded, error) { return decode(f, entry.block, encodedOf) }

func encodedOf(data []byte) Encoded {
	stored := schema.GetRootAsPackage(data, 0)
	return Encoded{data, texts(stored.NeedsLength(), stored.Needs), stored.RecordsLength()}
}

func needsAny(r *schema.Record, wanted []bool) bool {
	for i := range r.DependsLength() {
		if wanted[r.Depends(i)] {
			return true
		}
	}
	for i := range r.ExtraDependsLength() {
		var group schema.Group
		r.ExtraDepends(&group, i)
		for j := range group.MembersLength() {
			if wanted[group.Members(j)] {
				return true
			}
		}
	}
	return false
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
