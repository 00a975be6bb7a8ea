package patch

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// revokedDependency exists in no channel, so a solver cannot choose its record.
const revokedDependency = "package_has_been_revoked"

// Apply returns the shard that clients get: source with the patches applied, and
// without the records that Removed names. It leaves source alone, though the
// result may share its slices.
func (p *Instructions) Apply(source shard.Shard) (shard.Shard, error) {
	if p.Empty() && len(source.Removed) == 0 {
		return source, nil
	}
	p = p.orNone()
	removed := slices.Sorted(slices.Values(source.Removed))
	result := shard.Shard{Records: make([]shard.Record, 0, len(source.Records)), Removed: slices.Clone(removed)}
	var parser record.Parser
	for _, r := range source.Records {
		file := r.FileName()
		if _, found := slices.BinarySearch(removed, file); found {
			continue
		}
		twin := twinOf(file)
		if p.remove[file] || p.remove[twin] {
			result.Removed = append(result.Removed, file)
			continue
		}
		patched, err := p.change(&parser, record.Record(r), twin)
		if err != nil {
			return shard.Shard{}, fault.Input.Errorf("cannot patch %q: %w; correct the patch instructions", file, err)
		}
		result.Records = append(result.Records, shard.Record(patched))
	}
	slices.Sort(result.Removed)
	result.Removed = slices.Compact(result.Removed)
	return result, nil
}

// twinOf returns the .tar.bz2 whose instructions a .conda shares, or else file itself.
func twinOf(file string) string {
	if stem, ok := strings.CutSuffix(file, record.Conda); ok {
		return stem + record.TarBz2
	}
	return file
}

func (p *Instructions) change(parser *record.Parser, source record.Record, twin string) (r record.Record, err error) {
	r, file := source, source.FileName()
	steps := []msgpack.Value{p.packages[twin], nil, nil}
	if twin != file {
		steps[1] = p.packages[file]
	}
	if !strings.HasSuffix(file, record.TarBz2) {
		steps[2] = p.conda[file]
	}
	for _, changes := range steps {
		if changes == nil {
			continue
		}
		if r, err = parser.Change(r, changes); err != nil {
			return r, err
		}
		if err := checkIdentity(source, r); err != nil {
			return r, err
		}
	}
	if p.revoke[file] || p.revoke[twin] {
		return parser.Change(r, revocation(shard.Record(r).Depends()))
	}
	return r, nil
}

// checkIdentity keeps a patch from moving a record to another package or archive.
func checkIdentity(source, patched record.Record) error {
	for _, field := range []string{"name", "sha256", "size"} {
		if !record.SameField(source, patched, field) {
			return fmt.Errorf("a patch may not change %q", field)
		}
	}
	return nil
}

func revocation(depends []string) msgpack.Value {
	if !slices.Contains(depends, revokedDependency) {
		depends = append(depends, revokedDependency)
	}
	list := msgpack.AppendStrings(nil, depends)
	return record.AppendMembers(nil, map[string]msgpack.Value{"depends": list, "revoked": msgpack.AppendBool(nil, true)})
}

// tidy tries every change on a stand-in, so that a value of the wrong type is found
// now and not when its file is uploaded, and trims padded dependencies. Instructions
// that are published already must stay as they are, so Parse does not do this.
func (p *Instructions) tidy() error {
	var parser record.Parser
	standIn, err := parser.FromJSON(record.Place{Key: "a-1-0.conda"}, []byte(`{"name":"a","version":"1","build":"0","build_number":0}`))
	if err != nil {
		return err
	}
	for _, section := range []map[string]msgpack.Value{p.packages, p.conda} {
		for file, changes := range section {
			if _, err := parser.Change(standIn, changes); err != nil {
				return fmt.Errorf("the patch of %.230q: %w", file, err)
			}
			if trimmed := installable.Trimmed(changes); trimmed != nil {
				section[file] = record.Merge(changes, record.AppendMembers(nil, trimmed))
			}
		}
	}
	return nil
}
