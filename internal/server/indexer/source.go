package indexer

import (
	"context"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
)

// source is the trusted folder or bucket that update messages refer to. Each of
// its subdirs holds archives, a repodata.json, or both.
type source struct {
	store.Store
	// dir is empty for a bucket.
	dir string
}

func openSource(ctx context.Context, settings config.Config) (s source, err error) {
	place := settings.Path(settings.Kafka.Source)
	if !strings.Contains(place, "://") {
		s.dir = place
	}
	s.Store, err = store.Open(ctx, place, store.S3Options{Endpoint: settings.S3.Endpoint, Region: settings.S3.Region})
	return s, err
}

var listings = []string{"repodata.json", "repodata.json.zst", "repodata.json.gz", "repodata.json.bz2"}

// files lists a subdir's repodata and the wanted archives, and reports whether it holds any package at all.
func (s source) files(ctx context.Context, subdir string, wanted func(name string) bool) (paths []string, populated bool, err error) {
	best := len(listings)
	err = s.List(ctx, subdir, func(entry store.Entry) error {
		file := strings.TrimPrefix(entry.Path, subdir+"/")
		if rank := slices.Index(listings, file); rank >= 0 {
			best, populated = min(best, rank), true
		} else if layout.IsArchive(file) && !strings.Contains(file, "/") {
			name, _ := layout.NameOfFile(file)
			if populated = true; wanted(name) {
				paths = append(paths, entry.Path)
			}
		}
		return nil
	})
	if best < len(listings) {
		paths = append(paths, subdir+"/"+listings[best])
	}
	return paths, populated, err
}

// read passes the files of a subdir to use. What is invalid among them is skipped.
func (s source) read(ctx context.Context, subdir string, paths []string, use func(*ingest.Batch) error) error {
	if s.dir == "" {
		return release.ReadStored(ctx, s.Store, subdir, paths, use)
	}
	inputs := make([]string, len(paths))
	for i, file := range paths {
		inputs[i] = filepath.Join(s.dir, filepath.FromSlash(file))
	}
	return release.ReadLocal(ctx, subdir, inputs, use)
}
