package channel

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Owned is the verified sub-repos of owned packages.
type Owned []*Repo

// Owned verifies the sub-repo of every owned package. One result serves all subdirs.
func (c *Catalog) Owned(ctx context.Context) (Owned, error) {
	return c.OwnedAmong(ctx, func(string) bool { return true })
}

// OwnedAmong is Owned for a caller who needs only some names.
func (c *Catalog) OwnedAmong(ctx context.Context, wanted func(name string) bool) (Owned, error) {
	view := c.Repo.View
	names := slices.DeleteFunc(view.Owned(), func(name string) bool { return !wanted(name) })
	repos, err := parallel.MapAll(ctx, view.Concurrency(), names, view.Package)
	if err != nil {
		return nil, err
	}
	return repos, nil
}

// Effective returns an index in which owned packages have the shards that their
// owners sign, whatever the catalog says: its keys are online, and theirs are
// not. An owned package that is missing from owned is left out.
func (c *Catalog) Effective(index shard.Index, owned Owned) (shard.Index, error) {
	changes := shard.Index{Info: index.Info}
	for _, repo := range owned {
		entry, err := EntryOf(repo, index.Info.Subdir)
		if err != nil {
			return shard.Index{}, err
		}
		changes.Shards = append(changes.Shards, entry)
	}
	removals := shard.Index{Info: index.Info}
	for _, name := range c.Repo.View.Owned() {
		removals.Shards = append(removals.Shards, shard.Entry{Name: name, Gone: true})
	}
	return index.Apply(removals).Apply(changes), nil
}

// EntryOf returns the shard that a package's own sub-repo signs for a subdir.
// The entry is Gone if there is none.
func EntryOf(repo *Repo, subdir string) (entry shard.Entry, err error) {
	entry.Name, _ = repo.Path.PackageName()
	target := repo.Targets.Signed.Targets[layout.ShardTarget(subdir)]
	if entry.Gone = target == nil; entry.Gone {
		return entry, nil
	}
	if entry.SHA256, err = role.SHA256Of(target); err != nil {
		return entry, fault.Verification.Errorf("package %s: its %s shard is refused: %w", entry.Name, subdir, err)
	}
	return entry, nil
}
