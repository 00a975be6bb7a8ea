// Package storetest wraps a store, to fail or record its writes in tests.
package storetest

import (
	"context"
	"errors"
	"fmt"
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

func (f *Failing) Write(ctx context.Context, stages [][]store.File, guard func(context.Context) error) error {
	for i, stage := range stages {
		if n := f.allow(len(stage)); n < len(stage) {
			if err := f.Store.Write(ctx, append(stages[:i:i], stage[:n]), guard); err != nil {
				return err
			}
			return fmt.Errorf("write %s: %w", stage[n].Path, ErrInjected)
		}
	}
	return f.Store.Write(ctx, stages, guard)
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
	stages  [][]string
	deleted []string
}

// Record wraps a store.
func Record(s store.Store) *Recorder { return &Recorder{Store: s} }

func (r *Recorder) Write(ctx context.Context, stages [][]store.File, guard func(context.Context) error) error {
	r.mutex.Lock()
	for _, stage := range stages {
		var paths []string
		for _, file := range stage {
			paths = append(paths, file.Path)
		}
		if paths != nil {
			r.stages = append(r.stages, paths)
		}
	}
	r.mutex.Unlock()
	return r.Store.Write(ctx, stages, guard)
}

// Delete implements store.Store.
func (r *Recorder) Delete(ctx context.Context, paths []string) error {
	r.mutex.Lock()
	r.deleted = append(r.deleted, paths...)
	r.mutex.Unlock()
	return r.Store.Delete(ctx, paths)
}

// Stages returns the written paths by stage, without empty stages.
func (r *Recorder) Stages() [][]string {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return slices.Clone(r.stages)
}

// Written returns the written paths in order.
func (r *Recorder) Written() []string { return slices.Concat(r.Stages()...) }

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
	r.stages, r.deleted = nil, nil
}
