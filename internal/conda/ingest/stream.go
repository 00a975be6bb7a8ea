package ingest

import (
	"context"
	"errors"
	"io"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// ReadRepodata is Read for one subdir's repodata that is not a file. name is for messages.
func ReadRepodata(ctx context.Context, name, subdir string, content io.Reader) (*Batch, error) {
	if err := layout.CheckSubdir(subdir); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	batch := &Batch{Subdirs: map[string]Subdir{}, store: newRecordStore(Options{})}
	r := &reader{ctx: ctx, batch: batch, work: newPipeline(ctx)}
	defer r.work.close()
	info, err := r.readRepodata(origin{name, subdir}, content)
	if err == nil && info.Subdir != "" && info.Subdir != subdir {
		err = fault.Input.Errorf("%s is for %.80q, not %s", name, info.Subdir, subdir)
	}
	if err == nil {
		err = r.read(nil)
	}
	if err != nil {
		return nil, errors.Join(err, batch.Close())
	}
	return batch, nil
}
