package owner

import (
	"bytes"
	"errors"
	"maps"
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
	return errors.Join(
		s.each(edit.Deprecate, func(_ string, source *shard.Shard, files map[string]bool) {
			source.Removed = slices.AppendSeq(source.Removed, maps.Keys(files))
		}),
		s.each(edit.Undeprecate, undeprecate),
		s.each(edit.Remove, func(subdir string, source *shard.Shard, files map[string]bool) {
			undeprecate(subdir, source, files)
			source.Records = slices.DeleteFunc(source.Records, func(r shard.Record) bool { return files[r.FileName()] })
			s.archives = slices.DeleteFunc(s.archives, func(a ingest.Archive) bool { return a.Subdir == subdir && files[a.FileName] })
		}))
}

func undeprecate(_ string, source *shard.Shard, files map[string]bool) {
	source.Removed = slices.DeleteFunc(source.Removed, func(file string) bool { return files[file] })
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
	places, indexed := map[string]int{}, map[string]bool{}
	for _, a := range s.archives {
		indexed[a.FileName] = indexed[a.FileName] || a.Indexed && a.Subdir == subdir
	}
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
		default:
			var err error
			if source.Records[i], err = ingest.Reconcile(source.Records[i], record, indexed[file], replace); err != nil {
				return fault.Input.Errorf("%s/%s %w", subdir, file, err)
			}
		}
	}
	source.Removed = append(source.Removed, incoming.Removed...)
	s.sources[subdir] = source
	return nil
}

func clone(source shard.Shard) shard.Shard {
	return shard.Shard{Records: slices.Clone(source.Records), Removed: slices.Clone(source.Removed)}
}

// each acts, in each subdir, on the files that the selectors match.
func (s *signer) each(selectors []string, act func(subdir string, source *shard.Shard, files map[string]bool)) error {
	matched := map[string]bool{}
	for _, selector := range selectors {
		matched[selector] = false
	}
	for subdir, before := range s.sources {
		files := map[string]bool{}
		for _, record := range before.Records {
			for _, selector := range []string{record.FileName(), layout.Archive(subdir, record.FileName()), record.Version()} {
				if _, given := matched[selector]; given {
					matched[selector], files[record.FileName()] = true, true
				}
			}
		}
		source := clone(before)
		act(subdir, &source, files)
		s.sources[subdir] = source
	}
	if i := slices.IndexFunc(selectors, func(selector string) bool { return !matched[selector] }); i >= 0 {
		return fault.Input.Errorf("%.230q matches no record of %s; give a file name, SUBDIR/FILE or a version", selectors[i], s.name)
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
