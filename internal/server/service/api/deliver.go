package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Requests is a command's changes. It may be ranged over again.
type Requests = iter.Seq2[Request, error]

// These yields the given requests.
func These(requests ...Request) Requests {
	return func(yield func(Request, error) bool) {
		for _, r := range requests {
			if !yield(r, nil) {
				return
			}
		}
	}
}

// Uploads yields a request for each archive of a batch, and one for each package's other records in a subdir.
func Uploads(batch *ingest.Batch) Requests {
	return func(yield func(Request, error) bool) {
		for packages, err := range batch.Chunks() {
			if err != nil {
				yield(Request{}, err)
				return
			}
			for _, pkg := range packages {
				for _, subdir := range slices.Sorted(maps.Keys(pkg.Shards)) {
					if !yieldUploads(pkg, subdir, yield) {
						return
					}
				}
			}
		}
	}
}

func yieldUploads(pkg ingest.Package, subdir string, yield func(Request, error) bool) bool {
	archives := map[string]ingest.Archive{}
	for _, archive := range pkg.Archives {
		if archive.Subdir == subdir {
			archives[archive.FileName] = archive
		}
	}
	rest := shard.Shard{Removed: pkg.Shards[subdir].Removed}
	for _, record := range pkg.Shards[subdir].Records {
		archive, found := archives[record.FileName()]
		if !found {
			rest.Records = append(rest.Records, record)
			continue
		}
		var listing []byte
		var err error
		if !archive.Indexed {
			listing, err = repodata.Marshal(shard.Info{Subdir: subdir}, shard.Shard{Records: []shard.Record{record}})
		}
		if !yield(Archive(pkg.Name, subdir, archive.FileName, archive.Path, listing), err) {
			return false
		}
	}
	if len(rest.Records)+len(rest.Removed) == 0 {
		return true
	}
	listing, err := repodata.Marshal(shard.Info{Subdir: subdir}, rest)
	return yield(Records(pkg.Name, subdir, listing), err)
}

// DeliverOptions are the choices of Deliver.
type DeliverOptions struct {
	SendOptions
	// InOrder sends one request at a time.
	InOrder bool
	NoWait  bool
}

// Deliver sends requests, and waits until they are settled or the indexer's
// heartbeat is stale. If the token's scope or the size limit rules out any of
// them, it sends none. It returns the changes that were accepted, also with an error.
func (c *Client) Deliver(ctx context.Context, requests Requests, options DeliverOptions) ([]Change, error) {
	if err := c.check(ctx, requests); err != nil {
		return nil, err
	}
	changes, err := c.sendAll(ctx, requests, options)
	for i := 0; i < len(changes) && err == nil && !options.NoWait; i++ {
		if changes[i], err = c.Wait(ctx, changes[i]); !changes[i].Settled() {
			break
		}
	}
	return changes, overall(changes, err)
}

func (c *Client) check(ctx context.Context, requests Requests) error {
	who, err := c.Caller(ctx)
	if err != nil {
		return err
	}
	for r, err := range requests {
		var size int64
		if err == nil {
			size, err = r.Size()
		}
		switch {
		case err != nil:
			return err
		case r.Package != "" && !token.Scopes(who.Scopes).Cover(r.Package):
			return fault.Input.Errorf("%s is outside the scope of the token %s; nothing was sent", r.Package, who.Name)
		case size > who.MaxUpload:
			return fault.Input.Errorf("%s is too large: it has %d bytes, and the service's limit is %d; nothing was sent", r.Label, size, who.MaxUpload)
		}
	}
	return nil
}

func (c *Client) sendAll(ctx context.Context, requests Requests, options DeliverOptions) (changes []Change, err error) {
	// After a failure no more are begun, but those under way finish, so that all that was accepted is known.
	group, failed := errgroup.WithContext(ctx)
	if group.SetLimit(8); options.InOrder {
		group.SetLimit(1)
	}
	var mu sync.Mutex
	for r, err := range requests {
		group.Go(func() error {
			if err != nil || failed.Err() != nil {
				return cmp.Or(err, ctx.Err())
			}
			change, err := c.Send(ctx, r, options.SendOptions)
			if err != nil {
				return fmt.Errorf("%s: %w", r.Label, err)
			}
			mu.Lock()
			defer mu.Unlock()
			changes = append(changes, change)
			return nil
		})
		if failed.Err() != nil {
			break
		}
	}
	err = cmp.Or(group.Wait(), ctx.Err())
	slices.SortFunc(changes, func(a, b Change) int { return cmp.Compare(a.ID, b.ID) })
	return changes, err
}

// overall joins the failures. Bad input keeps its exit code only if nothing changed.
func overall(changes []Change, err error) error {
	const shown = 20
	errs, failures := []error{err}, 0
	for _, change := range changes {
		if change.State != Failed && change.State != Dropped {
			continue
		}
		if failures++; failures <= shown {
			errs = append(errs, change.Err())
		}
	}
	err = errors.Join(errs...)
	if err == nil || failures == len(changes) && failures <= shown {
		return err
	}
	summary := fmt.Sprintf("%d failed, and %d other changes were accepted and stand", failures, len(changes)-failures)
	if failures < len(changes) && fault.KindOf(err) == fault.Input {
		return errors.New(err.Error() + "\n" + summary)
	}
	return fmt.Errorf("%w\n%s", err, summary)
}

// Err is the failure of a change that has failed or been dropped.
func (c Change) Err() error {
	err := fmt.Errorf("change %d (%s) %s: %s", c.ID, cmp.Or(c.Package, c.Kind), c.State, cmp.Or(c.Error, "its stage was dropped"))
	if c.ExitCode > 1 {
		return fault.Kind(c.ExitCode).Wrap(err)
	}
	return err
}

// Submissions yields a request for each submission, whose file has the same place in paths.
// Those of one package come oldest first, so deliver them InOrder.
func Submissions(submissions []*owner.Submission, paths []string) Requests {
	var requests []Request
	for _, one := range slices.SortedStableFunc(slices.Values(submissions), release.OlderFirst) {
		requests = append(requests, Submission(one.Name, paths[slices.Index(submissions, one)]))
	}
	return These(requests...)
}

// Total covers those of the changes that have been signed.
func Total(changes []Change) release.Report {
	var total release.Report
	for _, change := range changes {
		total.Add(release.Report(change.Result))
	}
	slices.Sort(total.Files)
	total.Packages = slices.Compact(slices.Sorted(slices.Values(total.Packages)))
	return total
}
