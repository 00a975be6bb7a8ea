package release

import (
	"context"
	"errors"
	"io"
	"os"
	"path"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/store"
)

// ReadStored reads files of one subdir of a store as an input, which the caller
// has for the length of use. What is invalid among them is skipped.
func ReadStored(ctx context.Context, from store.Store, subdir string, files []string, use func(*ingest.Batch) error) error {
	temp, err := os.MkdirTemp("", "tufshard-source-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(temp)
	inputs := make([]string, len(files))
	for i, file := range files {
		inputs[i] = filepath.Join(temp, path.Base(file))
		if err := download(ctx, from, file, inputs[i]); err != nil {
			return err
		}
	}
	return ReadLocal(ctx, subdir, inputs, use)
}

// ReadLocal is ReadStored for local files, which need no copy.
func ReadLocal(ctx context.Context, subdir string, inputs []string, use func(*ingest.Batch) error) error {
	batch, err := ingest.Read(ctx, inputs, ingest.Options{Subdir: subdir, SkipInvalid: true})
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
