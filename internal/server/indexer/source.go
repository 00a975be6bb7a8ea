package indexer

import (
	"context"
	"path/filepath"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/txn"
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

// files lists a subdir's repodata and the wanted archives, and reports whether it holds any package at all.
func (s source) files(ctx context.Context, subdir string, wanted func(name string) bool) (files []string, populated bool, err error) {
	err = s.List(ctx, subdir, func(entry store.Entry) error {
		file := strings.TrimPrefix(entry.Path, subdir+"/")
		name, _ := layout.NameOfFile(file)
		isArchive := layout.IsArchive(file) && !strings.Contains(file, "/")
		if populated = populated || isArchive || ingest.IsRepodata(file); isArchive && wanted(name) || ingest.IsRepodata(file) || ingest.IsRunExports(file) {
			files = append(files, file)
		}
		return nil
	})
	return files, populated, err
}

// read passes the files of a subdir to use. What is invalid among them is skipped.
func (s source) read(ctx context.Context, files []string, options ingest.Options, use func(*ingest.Batch) error) error {
	if s.dir == "" {
		return txn.ReadStored(ctx, s.Store, files, options, use)
	}
	return txn.ReadLocal(ctx, filepath.Join(s.dir, options.Subdir), files, options, use)
}
