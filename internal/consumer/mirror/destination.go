package mirror

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// workers limits the packages in hand, and so the requests to upstream and to a bucket.
const workers = 64

// destination is the copy. Nothing in it is believed before it is checked.
type destination struct {
	store.Store
	// files is the listing from before the run asked upstream anything.
	files   map[string]store.Entry
	checked *checked
	state   state

	mu sync.Mutex
	// live is the files that the channel's current state needs.
	live map[string]bool
	// bundles holds the hashes that a repo's bundle may have: as found, and as written.
	bundles map[layout.Repo][][32]byte
	written map[string]bool
}

func openDestination(ctx context.Context, channel *channel.Channel, options Options) (*destination, error) {
	d := &destination{Store: options.Dest, files: map[string]store.Entry{}, checked: newChecked(channel, options.Full),
		live: map[string]bool{}, bundles: map[layout.Repo][][32]byte{}, written: map[string]bool{}}
	err := d.List(ctx, "", func(entry store.Entry) error {
		d.files[entry.Path] = entry
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("list the destination: %w", err)
	}
	return d, d.identify(ctx, channel.ID())
}

// close returns how many files were written.
func (d *destination) close() int {
	d.checked.save()
	return len(d.written)
}

// read returns nil for a file that is absent, and the start of one that is too long.
func (d *destination) read(ctx context.Context, path string, limit int64) ([]byte, error) {
	file, err := d.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("read %s in the destination: %w", path, err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, fmt.Errorf("read %s in the destination: %w", path, err)
	}
	return data, nil
}

func (d *destination) has(path string) bool {
	_, listed := d.files[path]
	return listed
}

// spare keeps a file from being collected, and reports whether it was not yet spared.
func (d *destination) spare(path string) (first bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	first, d.live[path] = !d.live[path], true
	return first
}

// holds reports whether the copy has a file with this hash.
func (d *destination) holds(ctx context.Context, path string, sum [32]byte) (bool, error) {
	entry, listed := d.files[path]
	if !listed || d.checked.vouches(entry, sum) {
		return listed, nil
	}
	file, err := d.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("read %s in the destination: %w", path, err)
	}
	defer file.Close()
	found, err := hashOf(file)
	if err != nil {
		return false, fmt.Errorf("read %s in the destination: %w", path, err)
	}
	if found == sum {
		d.checked.add(entry, sum)
	}
	return found == sum, nil
}

func hashOf(content io.Reader) ([32]byte, error) {
	hash := sha256.New()
	_, err := io.CopyBuffer(hash, struct{ io.Reader }{content}, make([]byte, 8<<10))
	return [32]byte(hash.Sum(nil)), err
}

// need adds verified bytes to a stage, unless the copy has them.
func (d *destination) need(ctx context.Context, stage *[]store.File, path string, data []byte) error {
	d.spare(path)
	held, err := d.holds(ctx, path, sha256.Sum256(data))
	if !held {
		*stage = append(*stage, store.File{Path: path, Data: data, Replace: d.has(path) || !layout.Immutable(path)})
	}
	return err
}

// expect allows a repo's bundle to be this file, or absent if it is nil.
func (d *destination) expect(repo layout.Repo, file []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bundles[repo] = append(d.bundles[repo], sha256.Sum256(file))
}

// write replaces nothing once another run has changed one of the repos. A repo's
// bundle is the first of its files to be replaced, so it stands for them all.
func (d *destination) write(ctx context.Context, stages [][]store.File, repos ...layout.Repo) error {
	err := d.Write(ctx, stages, func(ctx context.Context) error { return d.checkUnchanged(ctx, repos) })
	if errors.Is(err, store.ErrConflict) {
		return errors.Join(errOvertaken, err)
	} else if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, file := range slices.Concat(stages...) {
		d.written[file.Path] = true
	}
	return nil
}

func (d *destination) checkUnchanged(ctx context.Context, repos []layout.Repo) error {
	return each(ctx, repos, func(ctx context.Context, _ int, repo layout.Repo) error {
		file, err := d.read(ctx, repo.Bundle(), bundle.MaxSize)
		d.mu.Lock()
		defer d.mu.Unlock()
		if err == nil && !slices.Contains(d.bundles[repo], sha256.Sum256(file)) {
			return errOvertaken
		}
		return err
	})
}

// each works on items in parallel, until the first failure.
func each[T any](ctx context.Context, items []T, work func(context.Context, int, T) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for i, item := range items {
		if groupCtx.Err() == nil {
			group.Go(func() error { return work(groupCtx, i, item) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}
