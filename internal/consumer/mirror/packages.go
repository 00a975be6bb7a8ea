package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
)

// batchSize is how many packages are written at once, and so the most that an interruption loses.
const batchSize = 512

// copyPackages brings every package up to date. It tries them all, and fails if
// the top level or the indexes would then name something that the copy lacks.
func (r *run) copyPackages(ctx context.Context) error {
	names, err := r.allNames()
	if err != nil {
		return err
	}
	r.report.Packages = len(r.names)
	// Owned packages go first, and so win any clash of archive names.
	owned := r.view.Owned()
	batches := slices.Concat(slices.Collect(slices.Chunk(owned, batchSize)),
		slices.Collect(slices.Chunk(slices.DeleteFunc(names, r.view.IsOwned), batchSize)))
	var blocking []error
	done := 0
	for _, batch := range batches {
		failed, err := r.copyBatch(ctx, batch)
		if err != nil {
			return errors.Join(err, summarize(blocking))
		}
		if blocking, done = append(blocking, failed...), done+len(batch); r.Progress != nil {
			r.Progress(done, len(names))
		}
	}
	if len(blocking) > 0 {
		return fmt.Errorf("%w\nthe copy's top level and indexes are left as they were", summarize(blocking))
	}
	return nil
}

// allNames adds the names that only an index has, whose shards stock clients will ask for.
func (r *run) allNames() ([]string, error) {
	names := slices.Clone(r.names)
	for _, index := range r.indexes {
		for _, entry := range index.Shards {
			if !r.isAnchored(entry.Name) {
				names = append(names, entry.Name)
			}
		}
	}
	if len(names) > len(r.names) && !r.last {
		return nil, errMoved // most likely a new name, published since the top level was read
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func (r *run) isAnchored(name string) bool {
	_, found := slices.BinarySearch(r.names, name)
	return found
}

func (r *run) copyBatch(ctx context.Context, names []string) (blocking []error, _ error) {
	changes, failures := make([]*change, len(names)), make([]error, len(names))
	err := parallel.Each(ctx, workers, names, func(ctx context.Context, i int, name string) error {
		changes[i], failures[i] = r.planPackage(ctx, name)
		if err := failures[i]; err != nil && (fault.KindOf(err) == fault.Other || errors.Is(err, errMoved)) {
			return err // it is not this package's alone
		}
		return nil
	})
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	phases, repos := make([][]store.File, len(new(change).phases())), []layout.Repo{layout.Top}
	var obsolete []string
	for i, c := range changes {
		if failures[i] != nil {
			blocking = append(blocking, failures[i])
			continue
		}
		obsolete = append(obsolete, c.obsolete...)
		count := 0
		for n, files := range c.phases() {
			phases[n], count = append(phases[n], files...), count+len(files)
		}
		if count > 0 && c.repo != nil {
			repos = append(repos, c.path)
		}
	}
	if err := r.delete(ctx, obsolete); err != nil {
		return nil, err
	}
	return blocking, r.dest.write(ctx, phases, repos...)
}

func (r *run) planPackage(ctx context.Context, name string) (c *change, err error) {
	path := layout.Package(name)
	if r.isAnchored(name) {
		c, err = r.planSubRepo(ctx, path)
	} else {
		r.view.Notify("the catalog lists %s, which the top-level repo does not; only its shards are copied", name)
		c = newChange(path, nil, nil)
	}
	if err != nil {
		return nil, err
	}
	if err := r.planListedShards(ctx, c, name); err != nil {
		return nil, err
	}
	return c, r.copyArchives(ctx, c, name)
}

// planSubRepo keeps what the copy has if that is whole and nothing suggests a
// change. A package that has lapsed, or that cannot be revalidated, is reported,
// but must not make the rest of the copy expire.
func (r *run) planSubRepo(ctx context.Context, path layout.Repo) (*change, error) {
	before, err := r.readListed(ctx, path)
	if err != nil {
		return nil, err
	}
	current := before != nil && before.bundle != nil && r.agreesWithIndexes(path, before)
	if current && !r.isDue(path, before) {
		if c, err := r.planStored(ctx, path, before); !isDamage(err) {
			return c, err
		}
	}
	c, err := r.planFetched(ctx, path, before)
	if err == nil || fault.KindOf(err) == fault.Other || errors.Is(err, errMoved) {
		return c, err
	}
	lapsed := fault.KindOf(err) == fault.Expired
	if current || lapsed && before != nil && before.bundle != nil {
		if c, keptErr := r.planStored(ctx, path, before); keptErr == nil {
			return c, r.tolerate(err)
		}
	}
	if lapsed {
		return newChange(path, nil, nil), r.tolerate(err)
	}
	return nil, err
}

func (r *run) tolerate(failure error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failures = append(r.failures, failure)
	return nil
}

func (r *run) agreesWithIndexes(path layout.Repo, stored *storedRepo) bool {
	for subdir, index := range r.indexes {
		entry, err := channel.EntryOf(&channel.Repo{Repo: stored.Repo, Path: path}, subdir)
		if err != nil || entry != repodata.Entry(index.Index, entry.Name) {
			return false
		}
	}
	return true
}

// isDue is true of every owned package, since the catalog does not speak for those.
func (r *run) isDue(path layout.Repo, stored *storedRepo) bool {
	name, _ := path.PackageName()
	return r.everything || r.view.IsOwned(name) || stored.lackedRoot != "" || stored.Expires().Sub(r.view.Now) <= r.dueWithin
}

func (r *run) planFetched(ctx context.Context, path layout.Repo, before *storedRepo) (*change, error) {
	name, _ := path.PackageName()
	r.mu.Lock()
	r.report.Fetched++
	r.mu.Unlock()
	repo, err := r.view.Package(ctx, name)
	if err != nil {
		return nil, err
	}
	c, err := r.planUpstream(ctx, repo, before, nil)
	if err == nil {
		err = r.planTargets(ctx, c, repo)
	}
	if err == nil && (len(c.bundle) > 0 || r.Full) {
		err = r.planHints(ctx, c)
	}
	return c, err
}

func (r *run) noteExpiry(expires time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.report.Expires.IsZero() || expires.Before(r.report.Expires) {
		r.report.Expires = expires
	}
}
