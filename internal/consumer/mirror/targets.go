package mirror

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// planTargets adds the targets that the copy lacks. Without upstream's repo, to lack one is damage.
func (r *run) planTargets(ctx context.Context, c *change, upstream *channel.Repo) error {
	for target, listed := range c.repo.Targets.Signed.Targets {
		subdir, _, _ := strings.Cut(target, "/")
		if listed == nil || !isTargetOf(c.path, subdir, target) {
			r.view.Notify("%s signs %.200q, which is no file of a channel; it is not copied", c.path, target)
			continue
		}
		sum, err := role.SHA256Of(listed)
		if err != nil {
			return fault.Verification.Errorf("%s refused: %w", c.path, err)
		}
		err = r.planContent(ctx, c, layout.Hashed(target, sum), sum, func() (file []byte, err error) {
			if upstream == nil {
				return nil, errNotStored
			}
			file, err = r.view.Target(ctx, upstream, target)
			if name, isPackage := c.path.PackageName(); isPackage && err == nil {
				if _, err = channel.DecodeShard(name, subdir, file); err != nil {
					err = fmt.Errorf("package %s: %w", name, err)
				}
			}
			return file, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// isTargetOf keeps a sub-repo's key from choosing where in the copy a file goes.
func isTargetOf(repo layout.Repo, subdir, target string) bool {
	allowed := []string{layout.ShardTarget(subdir), layout.SourceTarget(subdir)}
	if repo == layout.Catalog {
		allowed = []string{layout.Index(subdir), layout.DailyIndex(subdir), layout.WeeklyIndex(subdir), layout.PatchTarget(subdir)}
	}
	return layout.CheckSubdir(subdir) == nil && slices.Contains(allowed, target)
}

// planContent adds a file that is named by its hash, unless the copy or the change has it.
func (r *run) planContent(ctx context.Context, c *change, path string, sum [32]byte, fetch func() ([]byte, error)) error {
	r.dest.markLive(path)
	if c.sound[path] || c.contentAt(path) != nil {
		return nil
	}
	present, err := r.dest.holds(ctx, path, sum)
	if present || err != nil {
		c.sound[path] = present
		return err
	}
	file, err := fetch()
	if err == nil {
		c.content = append(c.content, store.File{Path: path, Data: file})
	}
	return err
}

func (c *change) contentAt(path string) []byte {
	if i := slices.IndexFunc(c.content, func(file store.File) bool { return file.Path == path }); i >= 0 {
		return c.content[i].Data
	}
	return nil
}

// planListedShards adds the shards that the indexes give a name. They are not its
// sub-repo's when a release came between the readings of the two.
func (r *run) planListedShards(ctx context.Context, c *change, name string) error {
	for subdir, index := range r.indexes {
		entry := repodata.Entry(index.Index, name)
		if entry.Gone {
			continue
		}
		err := r.planContent(ctx, c, layout.Shard(subdir, entry.SHA256), entry.SHA256, func() ([]byte, error) {
			_, file, err := r.catalog.Shard(ctx, subdir, entry)
			return file, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// planHints takes of upstream's hints, which are unsigned, only the channel's own names.
func (r *run) planHints(ctx context.Context, c *change) error {
	response, err := transport.Response{}, transport.ErrAbsent
	if hasDependencies(c) {
		response, err = r.channel.Sites().First().Get(ctx, transport.Request{Path: c.path.Hints(), Limit: bundle.MaxHintsSize})
	}
	var own []byte
	if err == nil {
		own, err = bundle.FilterHints(response.Body, r.view.Description.Subdirs, r.isAnchored)
	}
	if err != nil {
		if transport.Missing(err) && r.dest.has(c.path.Hints()) {
			c.obsolete = append(c.obsolete, c.path.Hints())
		}
		return ctx.Err() // hints are optional
	}
	return r.dest.need(ctx, &c.roles, c.path.Hints(), sameOrOwn(response.Body, own))
}

func hasDependencies(c *change) bool {
	repo := &channel.Repo{Repo: c.repo}
	return slices.ContainsFunc(repo.Subdirs(), func(subdir string) bool {
		names, _ := repo.Depends(subdir)
		return len(names) > 0
	})
}
