package channel

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Catalog is a channel's verified catalog at one moment. Take its Index, pass that
// through Effective, and read the entries with Shard. It is safe for concurrent use.
type Catalog struct {
	// Repo.View is the top level that goes with it, which can be later than the one given to OpenCatalog.
	Repo *Repo
}

// OpenCatalog verifies the sub-repo that signs the indexes, by steps 4 to 6 of the workflow.
func OpenCatalog(ctx context.Context, view *View) (*Catalog, error) {
	repo, err := view.subRepo(ctx, layout.Catalog)
	if errors.Is(err, fault.NotFound) {
		return nil, fault.Verification.Errorf("the top-level repo does not list the catalog")
	}
	if err != nil {
		return nil, fmt.Errorf("catalog: %w", err)
	}
	if err := repo.View.CheckOwned(); err != nil {
		return nil, err
	}
	return &Catalog{repo}, nil
}

// CheckOwned applies Options.RequireOwned for a reader who may never open those packages, where step 4 would.
func (v *View) CheckOwned() error {
	for _, name := range v.channel.options.RequireOwned {
		if !v.IsOwned(name) {
			return fault.Verification.Errorf("package %s must be owned, but the offline key of %s does not sign its anchor", name, v.channel.URL())
		}
	}
	return nil
}

// Signed returns the time and digest of a subdir's current index. It makes no request.
func (c *Catalog) Signed(subdir string) (role.IndexCustom, error) {
	target := c.Repo.Targets.Signed.Targets[layout.Index(subdir)]
	if target == nil {
		return role.IndexCustom{}, fault.Unavailable.Errorf("the catalog has no index of %s; if that subdir is new, try again shortly", subdir)
	}
	signed, err := role.CustomOf[role.IndexCustom](target)
	if err != nil {
		return signed, fault.Verification.Errorf("the catalog's %s is refused: %w", layout.Index(subdir), err)
	}
	return signed, nil
}

// Notices returns the notices.json that the catalog signs, or nil. It makes no request.
func (c *Catalog) Notices() ([]byte, error) {
	signed, err := c.Signed(layout.Noarch)
	if err != nil {
		return nil, err
	}
	if _, err := notices.Decode(signed.Notices); err != nil {
		return nil, fault.Verification.Errorf("the catalog's notices are refused: %w", err)
	}
	return signed.Notices, nil
}

// Shard is step 7 for an entry of Effective, which gives a hash and no length. It
// returns the records, and the compressed file that holds them.
func (c *Catalog) Shard(ctx context.Context, subdir string, entry shard.Entry) (records shard.Shard, file []byte, err error) {
	hashed := delivery.Hashed{Path: layout.Shard(subdir, entry.SHA256), SHA256: entry.SHA256, Limit: maxPackageTarget}
	file, err = c.Repo.View.hashed(ctx, hashed, func(file []byte) error {
		if sum := sha256.Sum256(file); sum != entry.SHA256 {
			return fault.Verification.Errorf("%s refused: its sha256 is %x", hashed.Path, sum)
		}
		return nil
	}, func(file []byte) (err error) {
		records, err = DecodeShard(entry.Name, subdir, file)
		return err
	})
	if err != nil {
		return shard.Shard{}, nil, fmt.Errorf("package %s: %w", entry.Name, err)
	}
	return records, file, nil
}

// Expires is the first expiry among the roles that vouch for the catalog and
// for these owned packages.
func (c *Catalog) Expires(owned Owned) time.Time {
	var all []time.Time
	for _, repo := range append(Owned{c.Repo}, owned...) {
		all = append(all, repo.Expires(), repo.Listing.Role.Expires, repo.View.Top.Expires())
	}
	return slices.MinFunc(all, time.Time.Compare)
}

// Index returns the index of a subdir that the catalog signs. Given an earlier
// one, it downloads the smallest file that brings that up to date, or nothing.
// earlier may be nil, and need not be trusted: the result has the signed digest.
func (c *Catalog) Index(ctx context.Context, subdir string, earlier *shard.Index) (shard.Index, error) {
	signed, err := c.Signed(subdir)
	if err != nil {
		return shard.Index{}, err
	}
	if earlier != nil {
		if earlier.Info.CreatedAt == signed.CreatedAt && check(*earlier, subdir, signed) == nil {
			return *earlier, nil
		}
		if path, ok := c.smallestUpdate(subdir, earlier.Info.CreatedAt); ok {
			index, err := c.load(ctx, path, subdir, signed, earlier.Apply)
			if err == nil || ctx.Err() != nil {
				return index, err
			}
			c.Repo.View.Notify("taking the full index of %s, since its update failed: %v", subdir, err)
		}
	}
	return c.load(ctx, layout.Index(subdir), subdir, signed, func(full shard.Index) shard.Index { return full })
}

// smallestUpdate finds a file that applies to an index of this time, and is
// smaller than the full index.
func (c *Catalog) smallestUpdate(subdir, createdAt string) (smallest string, ok bool) {
	created, err := time.Parse(time.RFC3339, createdAt)
	if err != nil {
		return "", false
	}
	targets := c.Repo.Targets.Signed.Targets
	length := targets[layout.Index(subdir)].Length
	for _, path := range []string{layout.DailyIndex(subdir), layout.WeeklyIndex(subdir)} {
		target := targets[path]
		if target == nil || target.Length >= length {
			continue
		}
		custom, customErr := role.CustomOf[role.UpdateCustom](target)
		since, timeErr := time.Parse(time.RFC3339, custom.Since)
		if customErr == nil && timeErr == nil && !created.Before(since) {
			smallest, length = path, target.Length
		}
	}
	return smallest, smallest != ""
}

// load reads a target, and checks the whole index that complete makes of it.
func (c *Catalog) load(ctx context.Context, path, subdir string, signed role.IndexCustom, complete func(shard.Index) shard.Index) (shard.Index, error) {
	file, err := c.Repo.View.Target(ctx, c.Repo, path)
	if err != nil {
		return shard.Index{}, err
	}
	index, err := shard.DecodeIndex(file)
	if err == nil {
		index = complete(index)
		err = check(index, subdir, signed)
	}
	if err != nil {
		return shard.Index{}, fault.Verification.Errorf("the catalog's %s is refused: %w", path, err)
	}
	return index, nil
}

func check(index shard.Index, subdir string, signed role.IndexCustom) error {
	switch sum := sha256.Sum256(index.Marshal()); {
	case hex.EncodeToString(sum[:]) != signed.Digest:
		return fmt.Errorf("it gives an index with the digest %x, where %.64s is signed", sum, signed.Digest)
	case index.Info.Subdir != subdir:
		return fmt.Errorf("it is an index of %.40q", index.Info.Subdir)
	case slices.ContainsFunc(index.Shards, func(entry shard.Entry) bool { return entry.Gone }):
		return errors.New("it lists a name without a shard")
	}
	return nil
}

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
