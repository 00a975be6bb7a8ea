// Package storetest wraps a store, to fail or record its writes in tests.
package storetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/state/store"
)

// ErrInjected is the failure of a Failing store.
var ErrInjected = errors.New("injected store failure")

// Failing is a store that stops working at one file, as if its process died.
type Failing struct {
	store.Store
	mutex  sync.Mutex
	left   int
	failed bool
}

// FailAt returns a store that does the first n-1 single file writes and
// deletes, and fails the nth and all after it.
func FailAt(s store.Store, n int) *Failing { return &Failing{Store: s, left: max(n-1, 0)} }

// Failed reports whether the nth file was reached.
func (f *Failing) Failed() bool {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.failed
}

// allow returns how many of the next files succeed.
func (f *Failing) allow(files int) int {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	allowed := min(files, f.left)
	f.left -= allowed
	f.failed = f.failed || allowed < files
	return allowed
}

func (f *Failing) Write(ctx context.Context, phases [][]store.File, guard func(context.Context) error) error {
	for i, phase := range phases {
		if n := f.allow(len(phase)); n < len(phase) {
			if err := f.Store.Write(ctx, append(phases[:i:i], phase[:n]), guard); err != nil {
				return err
			}
			return fmt.Errorf("write %s: %w", phase[n].Path, ErrInjected)
		}
	}
	return f.Store.Write(ctx, phases, guard)
}

// Delete implements store.Store.
func (f *Failing) Delete(ctx context.Context, paths []string) error {
	n := f.allow(len(paths))
	if err := f.Store.Delete(ctx, paths[:n]); err != nil || n == len(paths) {
		return err
	}
	return fmt.Errorf("delete %s: %w", paths[n], ErrInjected)
}

// Recorder is a store that notes the paths that it is asked to change, even
// those that turn out to need no change.
type Recorder struct {
	store.Store
	mutex   sync.Mutex
	phases  [][]string
	deleted []string
}

// Record wraps a store.
func Record(s store.Store) *Recorder { return &Recorder{Store: s} }

func (r *Recorder) Write(ctx context.Context, phases [][]store.File, guard func(context.Context) error) error {
	r.mutex.Lock()
	for _, phase := range phases {
		var paths []string
		for _, file := range phase {
			paths = append(paths, file.Path)
		}
		if paths != nil {
			r.phases = append(r.phases, paths)
		}
	}
	r.mutex.Unlock()
	return r.Store.Write(ctx, phases, guard)
}

// Delete implements store.Store.
func (r *Recorder) Delete(ctx context.Context, paths []string) error {
	r.mutex.Lock()
	r.deleted = append(r.deleted, paths...)
	r.mutex.Unlock()
	return r.Store.Delete(ctx, paths)
}

// Phases returns the written paths by phase, without empty phases.
func (r *Recorder) Phases() [][]string {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return slices.Clone(r.phases)
}

// Written returns the written paths in order.
func (r *Recorder) Written() []string { return slices.Concat(r.Phases()...) }

// Deleted returns the deleted paths in order.
func (r *Recorder) Deleted() []string {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return slices.Clone(r.deleted)
}

// Reset forgets what was recorded.
func (r *Recorder) Reset() {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.phases, r.deleted = nil, nil
}

// ReadFile returns a file's bytes, and refuses one of more than limit.
func ReadFile(ctx context.Context, s store.Store, path string, limit int64) ([]byte, error) {
	file, err := s.Open(ctx, path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit))
	if err == nil {
		if _, err = io.ReadFull(file, make([]byte, 1)); errors.Is(err, io.EOF) {
			return data, nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return nil, fmt.Errorf("%s is over the limit of %d bytes", path, limit)
}
