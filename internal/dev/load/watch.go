package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

type release struct {
	synth.Record
	due   time.Time
	timed bool
}

// watcher asks for all the releases that have not shown yet in one fetch, again and again.
type watcher struct {
	Load
	mu             sync.Mutex
	result         Result
	timed, untimed []release
}

func (w *watcher) add(r release, id int64, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		w.result.Failures = append(w.result.Failures, fmt.Errorf("sending %s: %w", r.FileName(), err))
		return
	}
	if w.result.Accepted[id] = r.Record; r.timed {
		w.timed = append(w.timed, r)
	} else {
		w.untimed = append(w.untimed, r)
	}
}

func (w *watcher) watch(ctx context.Context, sent <-chan struct{}) {
	var missing []release
	for last := false; (!last || len(missing) > 0) && ctx.Err() == nil; time.Sleep(pollFetch) {
		select {
		case <-sent:
			last = true
		default:
		}
		w.mu.Lock()
		missing, w.timed = append(missing, w.timed...), nil
		if last && len(missing) == 0 {
			missing, w.untimed = w.untimed, nil
		}
		last = last && len(w.untimed) == 0
		w.mu.Unlock()
		missing = w.poll(ctx, missing)
	}
}

// poll returns the releases that are still to be waited for.
func (w *watcher) poll(ctx context.Context, missing []release) []release {
	var names []string
	for _, r := range missing {
		// Asking for all of a backlog would keep the service from working it off. The rest can only be timed too long.
		if !r.timed || len(names) < maxWatched {
			names = append(names, r.Name)
		}
	}
	files, err := w.fetch(ctx, names)
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		w.result.Failures = append(w.result.Failures, err)
	}
	return slices.DeleteFunc(missing, func(r release) bool {
		switch {
		case files[r.FileName()] && r.timed:
			w.result.Delays = append(w.result.Delays, now.Sub(r.due))
		case files[r.FileName()]:
		case now.Sub(r.due) > w.Patience:
			w.result.Failures = append(w.result.Failures, fmt.Errorf("%s did not show within %s", r.FileName(), w.Patience))
		default:
			return false
		}
		return true
	})
}

// fetch returns the file names of those of the packages that exist.
func (w *watcher) fetch(ctx context.Context, names []string) (map[string]bool, error) {
	if len(names) == 0 {
		return nil, nil
	}
	result, err := w.Reader.Fetch(ctx, client.Request{Specs: names, Subdir: synth.Linux, NoDeps: true, Refresh: true})
	if absent := map[string]bool{}; err != nil && onlyAbsent(err, absent) && len(absent) > 0 {
		return w.fetch(ctx, slices.DeleteFunc(names, func(name string) bool { return absent[name] }))
	} else if err != nil {
		return nil, err
	}
	files := map[string]bool{}
	for _, pkg := range result.Packages {
		for _, found := range pkg.Shards {
			decoded, err := found.Decode()
			if err != nil {
				return nil, err
			}
			for _, record := range decoded.Records {
				files[record.FileName()] = true
			}
		}
	}
	return files, nil
}

// onlyAbsent reports whether a fetch failed only for packages that provably do not exist, and notes them.
func onlyAbsent(err error, absent map[string]bool) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return !slices.ContainsFunc(joined.Unwrap(), func(err error) bool { return !onlyAbsent(err, absent) })
	}
	failure, ok := errors.AsType[*client.PackageError](err)
	if ok {
		absent[failure.Name] = true
	}
	return ok && errors.Is(err, client.ErrNotFound)
}
