package store

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/parallel"
)

const (
	// replaceBatch is how many files one answer of the guard covers.
	replaceBatch = 256
	maxAttempts  = 20
)

// ErrRaced means that a conditional write has lost to another writer.
var ErrRaced = errors.New("other writers keep changing it; run the command again")

func (b *bucket) Write(ctx context.Context, phases [][]File, guard func(context.Context) error) error {
	if _, err := checkPhases(phases); err != nil {
		return err
	}
	for _, phase := range phases {
		var created, replaced []*upload
		for i := range phase {
			if u := (&upload{File: &phase[i]}); u.Replace {
				replaced = append(replaced, u)
			} else {
				created = append(created, u)
			}
		}
		err := parallel.Each(ctx, s3Workers, created, func(_ context.Context, _ int, u *upload) error {
			return u.failed(untilWon(ctx, func() error { return b.create(ctx, u) }))
		})
		if err != nil {
			return err
		}
		for batch := range slices.Chunk(replaced, replaceBatch) {
			if err := untilWon(ctx, func() error { return b.replace(ctx, batch, guard) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// untilWon starts an attempt over while it loses to other writers.
func untilWon(ctx context.Context, attempt func() error) error {
	for n := 1; ; n++ {
		if err := attempt(); !errors.Is(err, ErrRaced) || n == maxAttempts {
			return err
		}
		select {
		case <-time.After(rand.N(time.Duration(n) * 20 * time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// upload is a file on its way into a bucket.
type upload struct {
	*File
	etag string // of the object to replace; empty when there must be none
	sum  string // of what was put
	done bool
}

func (b *bucket) create(ctx context.Context, u *upload) error {
	u.etag = ""
	// Small files are nearly always new. An archive is worth asking about first.
	if u.Source == "" {
		if err := b.put(ctx, u); !errors.Is(err, ErrRaced) {
			return err
		}
	}
	stored, err := b.open(ctx, u.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return b.put(ctx, u)
	} else if err != nil {
		return err
	}
	defer stored.Close()
	if found, err := u.compare(stored); err != nil || found == same {
		return err
	}
	if err := u.checkOverwrite(); err != nil {
		return err
	}
	u.etag = stored.ETag()
	return b.put(ctx, u)
}

// replace reads the ETags before it asks the guard. So whatever a newer writer
// puts after the guard's answer makes these puts fail.
func (b *bucket) replace(ctx context.Context, batch []*upload, guard func(context.Context) error) error {
	batch = slices.DeleteFunc(slices.Clone(batch), func(u *upload) bool { return u.done })
	err := parallel.Each(ctx, s3Workers, batch, func(_ context.Context, _ int, u *upload) (err error) {
		u.etag, err = b.Tag(ctx, u.Path)
		return u.failed(err)
	})
	if err == nil && guard != nil {
		err = guard(ctx)
	}
	if err != nil {
		return err
	}
	return parallel.Each(ctx, s3Workers, batch, func(_ context.Context, _ int, u *upload) error {
		err := b.put(ctx, u)
		u.done = err == nil
		return u.failed(err)
	})
}
