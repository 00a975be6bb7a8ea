package owner

import (
	"bytes"
	"errors"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Edit is what a release changes. Any of it may be left out.
type Edit struct {
	// Add must hold only this package.
	Add *ingest.Batch
	// Replace allows a file name to get other contents.
	Replace bool
	// Each of these is a FILE, SUBDIR/FILE or VERSION.
	Remove, Deprecate, Undeprecate []string
	// Handover brings the operator's new freshness key. Its records are ignored.
	Handover *Handover
}

func (s *signer) apply(edit Edit) error {
	if err := s.add(edit); err != nil {
		return err
	}
	drop := func(names []string, file string) []string {
		return slices.DeleteFunc(names, func(name string) bool { return name == file })
	}
	return errors.Join(
		s.each(edit.Deprecate, func(source *shard.Shard, file string) { source.Removed = append(source.Removed, file) }),
		s.each(edit.Undeprecate, func(source *shard.Shard, file string) { source.Removed = drop(source.Removed, file) }),
		s.each(edit.Remove, func(source *shard.Shard, file string) {
			source.Removed = drop(source.Removed, file)
			source.Records = slices.DeleteFunc(source.Records, func(r shard.Record) bool { return r.FileName() == file })
			s.archives = slices.DeleteFunc(s.archives, func(a ingest.Archive) bool { return a.FileName == file })
		}))
}

func (s *signer) add(edit Edit) error {
	if edit.Add == nil {
		return nil
	}
	for packages, err := range edit.Add.Chunks() {
		if err != nil {
			return err
		}
		for _, pkg := range packages {
			if pkg.Name != s.name {
				return fault.Input.Errorf("the input has the package %s, and these keys sign only %s", pkg.Name, s.name)
			}
			s.archives = append(s.archives, pkg.Archives...)
			for subdir, incoming := range pkg.Shards {
				if err := s.merge(subdir, incoming, edit.Replace); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (s *signer) merge(subdir string, incoming shard.Shard, replace bool) error {
	source := clone(s.sources[subdir])
	places := map[string]int{}
	for i, record := range source.Records {
		places[record.FileName()] = i
	}
	for _, record := range incoming.Records {
		file := record.FileName()
		i, known := places[file]
		switch name, _ := layout.NameOfFile(file); {
		case !known && name != s.name:
			return fault.Input.Errorf("%s/%s is not a file name of %s; rename it to NAME-VERSION-BUILD", subdir, file, s.name)
		case !known:
			source.Records = append(source.Records, record)
		case source.Records[i].Equal(record) || s.isSameArchive(subdir, source.Records[i]):
		case replace:
			source.Records[i] = record
		default:
			return fault.Input.Errorf("%s/%s is already signed with other contents; give --replace to overwrite it", subdir, file)
		}
	}
	source.Removed = append(source.Removed, incoming.Removed...)
	s.sources[subdir] = source
	return nil
}

// isSameArchive reports whether the input just has a known record's archive again.
func (s *signer) isSameArchive(subdir string, known shard.Record) bool {
	sum, _ := known.SHA256()
	return slices.ContainsFunc(s.archives, func(a ingest.Archive) bool {
		return a.Indexed && a.Subdir == subdir && a.FileName == known.FileName() && a.SHA256 == sum
	})
}

func clone(source shard.Shard) shard.Shard {
	return shard.Shard{Records: slices.Clone(source.Records), Removed: slices.Clone(source.Removed)}
}

// each acts on every record that the selectors match.
func (s *signer) each(selectors []string, act func(source *shard.Shard, file string)) error {
	for _, selector := range selectors {
		matched := false
		for subdir, before := range s.sources {
			source := clone(before)
			for _, record := range before.Records {
				if file := record.FileName(); selector == file || selector == layout.Archive(subdir, file) || selector == record.Version() {
					act(&source, file)
					matched = true
				}
			}
			s.sources[subdir] = source
		}
		if !matched {
			return fault.Input.Errorf("%q matches no record of %s; give a file name, SUBDIR/FILE or a version", selector, s.name)
		}
	}
	return nil
}

func (s *signer) encode() map[string]Shard {
	shards := map[string]Shard{}
	for subdir, source := range s.sources {
		switch kept, ok := s.kept[subdir]; {
		case len(source.Records)+len(source.Removed) == 0:
		case ok && bytes.Equal(kept.Source.Marshal(), source.Marshal()):
			shards[subdir] = kept
		default:
			shards[subdir] = encodeShard(source)
		}
	}
	return shards
}
