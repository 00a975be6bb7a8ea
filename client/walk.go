package client

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// Limits on one closure.
const (
	maxNames      = 100_000
	maxShardBytes = 1 << 30
	// maxActive limits the sub-repos that are being read at once.
	maxActive = 2048
)

// walk follows dependencies as soon as they are signed for, without waiting for shards.
type walk struct {
	client  *Client
	views   views
	subdirs []string
	follow  bool

	repos, shards sync.WaitGroup
	active        chan struct{}

	mu sync.Mutex
	// names has one outcome for each channel.
	names      map[string][]outcome
	shardBytes int64
	overLimit  error
	// cached says that some answer came from the cache without a request.
	cached bool
}

// outcome is what one channel says about one name.
type outcome struct {
	repo      *channel.Repo
	err       error
	shards    [2]Shard
	shardErrs [2]error
}

func newWalk(c *Client, all views, subdir string, follow bool) *walk {
	return &walk{
		client: c, views: all, subdirs: withNoarch(subdir), follow: follow,
		active: make(chan struct{}, maxActive), names: map[string][]outcome{},
		cached: slices.ContainsFunc(all, func(v *channel.View) bool { return v.Top.Cached }),
	}
}

// run returns the error of saving the trusted state, which it does while the last shards arrive.
func (w *walk) run(ctx context.Context, names []string) error {
	w.add(ctx, names)
	w.repos.Wait()
	defer w.shards.Wait()
	return w.client.save()
}

func (w *walk) add(ctx context.Context, names []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, name := range names {
		if w.names[name] != nil || w.overLimit != nil {
			continue
		}
		if len(w.names) == maxNames {
			w.overLimit = fault.Verification.Errorf("the closure has more than the %d names allowed", maxNames)
			return
		}
		outcomes := make([]outcome, len(w.views))
		w.names[name] = outcomes
		for i, view := range w.views {
			w.repos.Go(func() { outcomes[i].err = w.visit(ctx, view, name, &outcomes[i]) })
		}
	}
}

func (w *walk) visit(ctx context.Context, view *channel.View, name string, out *outcome) (err error) {
	w.active <- struct{}{}
	out.repo, err = view.Package(ctx, name)
	<-w.active
	if err != nil {
		return err
	}
	for i, subdir := range w.subdirs {
		target := out.repo.Targets.Signed.Targets[layout.ShardTarget(subdir)]
		if target == nil || !w.admit(out.repo, target.Length) {
			continue
		}
		w.shards.Go(func() { out.shards[i], out.shardErrs[i] = fetchShard(ctx, out.repo, subdir) })
		if w.follow {
			depends, err := out.repo.Depends(subdir)
			if err != nil {
				return fault.Verification.Errorf("package %s: %w", name, err)
			}
			w.add(ctx, depends)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cached = w.cached || out.repo.Cached
	return nil
}

func (w *walk) admit(repo *channel.Repo, length int64) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.shardBytes += min(max(length, 0), maxShardBytes+1); w.shardBytes > maxShardBytes && w.overLimit == nil {
		w.overLimit = fault.Verification.Errorf("with %s, the closure's shards have more than the %d bytes allowed", repo.Path, maxShardBytes)
	}
	return w.overLimit == nil
}

func (w *walk) result(requested []string) (*Result, error) {
	result := &Result{Subdir: w.subdirs[0], views: w.views}
	failures := []error{w.overLimit}
	for _, channel := range w.client.channels {
		result.Channels = append(result.Channels, channel.URL())
	}
	for _, name := range slices.Sorted(maps.Keys(w.names)) {
		packages, err := w.packages(name)
		if _, wanted := slices.BinarySearch(requested, name); err == nil && len(packages) == 0 && wanted && w.overLimit == nil {
			err = w.whyAbsent(name)
		}
		if err != nil {
			failures = append(failures, &PackageError{name, err})
		} else if result.Packages = append(result.Packages, packages...); len(packages) == 0 {
			result.Absent = append(result.Absent, name)
		}
	}
	return result, errors.Join(append(failures, result.join())...)
}

func (w *walk) packages(name string) (packages []Package, err error) {
	for i, out := range w.names[name] {
		if out.repo == nil && fault.KindOf(out.err) == fault.NotFound {
			continue
		}
		err = errors.Join(err, out.err, out.shardErrs[0], out.shardErrs[1])
		if shards := slices.DeleteFunc(out.shards[:], func(s Shard) bool { return s.file == nil }); len(shards) > 0 {
			packages = append(packages, Package{
				Name: name, Channel: w.client.channels[i].URL(), Owned: out.repo.Owned,
				AnchorReplaced: out.repo.Replaced, Shards: shards, repo: out.repo,
			})
		}
	}
	return packages, err
}

func (w *walk) whyAbsent(name string) (err error) {
	for i, out := range w.names[name] {
		if out.repo != nil {
			out.err = noShard(name, w.client.channels[i].URL(), w.subdirs, out.repo)
		}
		err = errors.Join(err, out.err)
	}
	return err
}

func noShard(name, channel string, subdirs []string, repo *channel.Repo) error {
	elsewhere := "all its records were removed"
	if others := repo.Subdirs(); len(others) > 0 {
		elsewhere = "it has records in " + strings.Join(others, ", ") + "; choose with --subdir"
	}
	return fault.NotFound.Errorf("package %s: %s has none for %s: %s", name, channel, strings.Join(subdirs, " or "), elsewhere)
}
