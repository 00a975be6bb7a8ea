package client

import (
	"context"
	"errors"
	"path"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// A package's keys choose its file names, and real channels have some that
// disagree with their records. These checks keep such a stray from standing in
// for another package's file.

// fileKey is what two files of a channel share if a solver lets one stand for the other.
type fileKey struct{ channel, stem string }

func keyOf(channel, file string) fileKey { return fileKey{channel, layout.Stem(file)} }

func straysIn(records shard.Shard) (files []string) {
	for _, record := range records.Records {
		if layout.Namesake(record.FileName()) != record.Name() {
			files = append(files, record.FileName())
		}
	}
	return files
}

// checkFileNames fills r.strays, and refuses a file that two packages list.
func (r *Result) checkFileNames() (err error) {
	r.strays = map[fileKey]string{}
	namesakes := map[string]bool{}
	check := func(p Package, file string) {
		if holder := r.strays[keyOf(p.Channel, file)]; holder != "" && holder != p.Name && err == nil {
			err = &PackageError{holder, fault.Verification.Errorf("package %s: it and %s both list a file like %s in %s; tell the channel's operator",
				holder, p.Name, file, p.Channel)}
		}
	}
	for _, p := range r.Packages {
		for _, s := range p.Shards {
			for _, file := range s.strays {
				check(p, file)
				r.strays[keyOf(p.Channel, file)], namesakes[layout.Namesake(file)] = p.Name, true
			}
		}
	}
	for _, p := range r.Packages {
		if !namesakes[p.Name] {
			continue
		}
		for _, s := range p.Shards {
			records, decodeErr := s.Decode()
			for _, record := range records.Records {
				check(p, record.FileName())
			}
			err = errors.Join(err, decodeErr)
		}
	}
	return err
}

// withOwnRemovals decodes a shard, without the withdrawn names that may be another package's.
func (r *Result) withOwnRemovals(p Package, s Shard) (shard.Shard, error) {
	records, err := s.Decode()
	records.Removed = slices.DeleteFunc(records.Removed, func(file string) bool {
		holder, namesake := r.strays[keyOf(p.Channel, file)], layout.Namesake(file)
		return holder != "" && holder != p.Name || namesake != "" && namesake != p.Name
	})
	return records, err
}

// checkSafeToSave refuses a stray whose name could replace another package's archive, or a file of the user's.
func (all views) checkSafeToSave(ctx context.Context, record shard.Record) error {
	file := record.FileName()
	namesake := layout.Namesake(file)
	switch {
	case namesake == record.Name():
		return nil
	case !layout.IsArchive(file) && path.Ext(file) != ".whl":
		return fault.Verification.Errorf("package %s: its file %s is refused: that is not an archive's name", record.Name(), file)
	case namesake == "":
		return nil
	}
	for _, view := range all {
		found, err := view.Find(ctx, layout.Package(namesake).AnchorTarget())
		if err != nil {
			return err
		}
		if found.Target != nil {
			return fault.Verification.Errorf("package %s: its file %s is refused: it is named after the package %s", record.Name(), file, namesake)
		}
	}
	return nil
}
