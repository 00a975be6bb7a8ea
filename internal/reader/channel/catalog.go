package channel

import (
	"context"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Catalog is a channel's verified catalog at one moment. It is safe for concurrent use.
type Catalog struct {
	// Repo.View is the top level that goes with it, which can be later than the one given to Open.
	Repo *Repo
}

// OpenCatalog verifies the catalog's sub-repo.
func OpenCatalog(ctx context.Context, view *View) (*Catalog, error) {
	repo, err := view.Catalog(ctx)
	if err == nil {
		err = repo.View.CheckRequiredOwned()
	}
	if err != nil {
		return nil, err
	}
	return &Catalog{repo}, nil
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

// Shard returns the records of an entry of Effective, and the compressed file
// that holds them. It refuses a record of another name.
func (c *Catalog) Shard(ctx context.Context, subdir string, entry shard.Entry) (shard.Shard, []byte, error) {
	return c.Repo.View.ListedShard(ctx, subdir, entry)
}

// Expires is the first expiry among the roles that vouch for the catalog and
// for these owned packages.
func (c *Catalog) Expires(owned Owned) time.Time {
	first := expiry(c.Repo)
	for _, repo := range owned {
		first = earlier(first, expiry(repo))
	}
	return first
}

func expiry(repo *Repo) time.Time {
	return earlier(repo.Expires(), earlier(repo.Listing.Role.Expires, repo.View.Top.Expires()))
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
