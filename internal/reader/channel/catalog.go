package channel

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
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
	// A reader of the catalog may never open these packages, where step 4 would check them.
	for _, name := range view.channel.options.RequireOwned {
		if !repo.View.IsOwned(name) {
			return nil, fault.Verification.Errorf("package %s must be owned, but the offline key of %s does not sign its anchor", name, view.channel.URL())
		}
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
