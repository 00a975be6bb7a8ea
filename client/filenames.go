package client

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func straysIn(records shard.Shard) (files []string) {
	for _, record := range records.Records {
		if layout.Namesake(record.FileName()) != record.Name() {
			files = append(files, record.FileName())
		}
	}
	return files
}

// join applies step 9 of the workflow to each channel's packages.
func (r *Result) join() error {
	r.joined = map[string]channel.Joined{}
	lists := map[string]func(name, file string) (bool, error){}
	for _, url := range r.Channels {
		r.joined[url], lists[url] = channel.Joined{}, r.listings(url)
	}
	for _, p := range r.Packages {
		for _, s := range p.Shards {
			for _, stray := range s.strays {
				if blamed, err := r.joined[p.Channel].Add(p.Name, stray, lists[p.Channel]); err != nil {
					return &PackageError{blamed, fmt.Errorf("%w in %s; tell the channel's operator", err, p.Channel)}
				}
			}
		}
	}
	return nil
}

// listings tells whether a package of one channel lists a file like the given one.
// It decodes only the packages that are asked about, once.
func (r *Result) listings(url string) func(name, file string) (bool, error) {
	stems := map[string]map[string]bool{}
	return func(name, file string) (bool, error) {
		if stems[name] == nil {
			stems[name] = map[string]bool{}
			for _, s := range r.shardsOf(url, name) {
				records, err := s.Decode()
				if err != nil {
					return false, err
				}
				for _, record := range records.Records {
					stems[name][layout.Stem(record.FileName())] = true
				}
			}
		}
		return stems[name][layout.Stem(file)], nil
	}
}

func (r *Result) shardsOf(url, name string) []Shard {
	i, _ := slices.BinarySearchFunc(r.Packages, name, func(p Package, name string) int { return strings.Compare(p.Name, name) })
	for ; i < len(r.Packages) && r.Packages[i].Name == name; i++ {
		if r.Packages[i].Channel == url {
			return r.Packages[i].Shards
		}
	}
	return nil
}

// forSolver decodes a shard, without what could speak for another package or lead to another place.
func (r *Result) forSolver(p Package, s Shard) (shard.Shard, error) {
	records, err := s.Decode()
	if err != nil {
		return records, err
	}
	records.Removed = r.joined[p.Channel].OwnRemovals(p.Name, records.Removed)
	return records, repodata.Localize(records)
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
