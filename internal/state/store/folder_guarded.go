package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
)

// GuardedDeleter is a store in which nobody can get between a guard and a deletion.
type GuardedDeleter interface {
	// DeleteIf is Delete, unless guard fails. Another DeleteIf waits until it has ended.
	DeleteIf(ctx context.Context, paths []string, guard func(context.Context) error) error
}

func (f *folder) DeleteIf(ctx context.Context, paths []string, guard func(context.Context) error) error {
	if _, err := os.Stat(f.dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	unlock, err := f.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if err := guard(ctx); err != nil {
		return err
	}
	return f.Delete(ctx, paths)
}
