package indexfile

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Record is what an index keeps of a record: the fields that a solver needs.
type Record struct {
	matchspec.Package
	Depends, Constrains []string
	Extras              []Extra // extra_depends, sorted by name
}

// Extra is an optional group of dependencies (CEP 44).
type Extra struct {
	Name    string
	Depends []string
}

// RecordsOf returns a shard's records in the order of an index: by version,
// build number and file name.
func RecordsOf(s shard.Shard) []Record {
	type sortable struct {
		version matchspec.Version
		*Record
	}
	unsorted := make([]sortable, len(s.Records))
	for i, r := range s.Records {
		converted := recordOf(r)
		unsorted[i] = sortable{matchspec.VersionOf(converted.Version), converted}
	}
	slices.SortFunc(unsorted, func(a, b sortable) int {
		return cmp.Or(a.version.Compare(b.version), cmp.Compare(a.BuildNumber, b.BuildNumber), cmp.Compare(a.FileName, b.FileName))
	})
	return list(len(unsorted), func(i int) Record { return *unsorted[i].Record })
}

func recordOf(r shard.Record) *Record {
	converted := &Record{Package: matchspec.PackageOf(r)}
	for key, value := range record.Record(r).Fields().Members() {
		switch {
		case string(key) == "constrains":
			converted.Constrains = value.Strings()
		case string(key) == "depends":
			converted.Depends = value.Strings()
		case string(key) == "extra_depends":
			for name, depends := range value.Members() {
				converted.Extras = append(converted.Extras, Extra{string(name), depends.Strings()})
			}
		case string(key) > "extra_depends":
			return converted
		}
	}
	return converted
}

// NameNeeded returns the name under which a dependency is listed, virtual
// packages included, and its spec, which is nil if it is malformed.
func NameNeeded(dependency string) (name string, _ *matchspec.Spec) {
	if spec, err := matchspec.Parse(dependency); err == nil {
		name, _ = spec.Name()
		return name, spec
	}
	name, _ = shard.DependencyName(strings.TrimSpace(dependency))
	return name, nil
}
