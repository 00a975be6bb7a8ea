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
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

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
