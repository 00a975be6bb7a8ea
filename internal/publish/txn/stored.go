package txn

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/store"
)

// ReadStored reads files of one subdir of a store as an input, which the caller
// has for the length of use. What is invalid among them is skipped.
func ReadStored(ctx context.Context, from store.Store, files []string, options ingest.Options, use func(*ingest.Batch) error) error {
	temp, err := os.MkdirTemp("", "tufshard-source-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(temp)
	for _, file := range files {
		if err := download(ctx, from, options.Subdir+"/"+file, filepath.Join(temp, file)); err != nil {
			return err
		}
	}
	return ReadLocal(ctx, temp, files, options, use)
}

// ReadLocal is ReadStored for a local folder, which needs no copy.
func ReadLocal(ctx context.Context, dir string, files []string, options ingest.Options, use func(*ingest.Batch) error) error {
	options.SkipInvalid = true
	batch, err := ingest.ReadSubdir(ctx, dir, files, options)
	if err != nil {
		return err
	}
	defer batch.Close()
	return use(batch)
}

func download(ctx context.Context, from store.Store, file, to string) error {
	content, err := from.Open(ctx, file)
	if err != nil {
		return err
	}
	defer content.Close()
	local, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(local, content)
	return errors.Join(err, local.Close())
}
