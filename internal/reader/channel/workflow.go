package channel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Repo is a verified repo. Each role has its file in Raw.
type Repo struct {
	*trust.Repo
	Path layout.Repo
	// Anchor is the file of the repo's initial root, and Listing is where the top level signs it.
	Anchor  []byte
	Listing trust.Found
	// Owned says that the anchor stands in the offline-signed targets.json.
	Owned bool
	// Replaced says that this anchor has just replaced the one that was pinned.
	Replaced bool
	// Bundle is the bundle as it was served, or nil if loose files were used.
	Bundle []byte
	// Cached says that the server was not asked.
	Cached bool
	// View is the one that signs the anchor. It is later than the one asked if that was outdated.
	View *View
}

// Package returns a name's sub-repo. If a bin proves that there is none, the
// error is of kind fault.NotFound.
func (v *View) Package(ctx context.Context, name string) (*Repo, error) {
	if err := layout.CheckName(name); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	repo, err := v.subRepo(ctx, layout.Package(name))
	if err != nil {
		return nil, fmt.Errorf("package %s: %w", name, err)
	}
	return repo, nil
}

// Catalog returns the sub-repo that signs the indexes.
func (v *View) Catalog(ctx context.Context) (*Repo, error) {
	repo, err := v.subRepo(ctx, layout.Catalog)
	if errors.Is(err, fault.NotFound) {
		return nil, fault.Verification.Errorf("the top-level repo does not list the catalog")
	}
	if err != nil {
		return nil, fmt.Errorf("catalog: %w", err)
	}
	return repo, nil
}

// subRepo tries once more under a newer top level, which may have moved the anchor.
func (v *View) subRepo(ctx context.Context, path layout.Repo) (*Repo, error) {
	started := time.Now()
	repo, err := v.anchored(ctx, path)
	if err == nil || errors.Is(err, fault.NotFound) || ctx.Err() != nil || v.channel.options.Offline {
		return repo, err
	}
	later, laterErr := v.refreshedSince(ctx, started)
	if laterErr != nil || later.era() == v.era() {
		return nil, errors.Join(err, laterErr)
	}
	return later.anchored(ctx, path)
}

func (v *View) anchored(ctx context.Context, path layout.Repo) (*Repo, error) {
	visit := v.takeVisit(path)
	if !visit.local && !v.binIsCached(path) {
		go visit.ask(ctx) // while the bin is on its way
	}
	found, err := v.Find(ctx, path.AnchorTarget())
	if err != nil {
		return nil, err
	}
	if found.Target == nil {
		return nil, fault.NotFound.Errorf("%s has no such package: its signed %s does not list it", v.channel.URL(), found.Name)
	}
	name, _ := path.PackageName()
	if found.Name != metadata.TARGETS && slices.Contains(v.channel.options.RequireOwned, name) {
		return nil, fault.Verification.Errorf("it must be owned, but its anchor in %s is signed only by an online key", v.channel.URL())
	}
	if err := visit.pin(found); err != nil {
		return nil, err
	}
	return visit.verify(ctx)
}

// Roots returns a repo's whole verified chain of roots, from its anchor to repo.Root.
func (v *View) Roots(ctx context.Context, repo *Repo) (chain []*role.Role[role.Root], err error) {
	err = v.channel.sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		source := &files{view: v, repo: repo.Path, site: site, fresh: fresh, lastRoot: repo.Root.Version}
		if repo.Bundle != nil {
			if source.bundle, err = decodeBundle(repo.Path, repo.Bundle); err != nil {
				return err
			}
		}
		chain, err = trust.Roots(ctx, source.Fetch, trust.Config{Name: repo.Path.Name(v.channel.id), Root: repo.Anchor})
		if err == nil && chain[len(chain)-1].Version > chain[0].Version && chain[len(chain)-1].Digest() != repo.Root.Digest() {
			return fault.Verification.Errorf("the roots of %s do not lead to the trusted one", repo.Path)
		}
		return err
	})
	return chain, err
}

// Subdirs returns the sorted subdirs in which a package has a shard.
func (r *Repo) Subdirs() (subdirs []string) {
	for target, file := range r.Targets.Signed.Targets {
		subdir, _, _ := strings.Cut(target, "/")
		if file != nil && target == layout.ShardTarget(subdir) && layout.CheckSubdir(subdir) == nil {
			subdirs = append(subdirs, subdir)
		}
	}
	slices.Sort(subdirs)
	return subdirs
}

// Depends returns the names on which a package's records in a subdir depend.
func (r *Repo) Depends(subdir string) ([]string, error) { return dependsIn(r.Targets.Signed, subdir) }

func dependsIn(targets *role.Targets, subdir string) ([]string, error) {
	target := targets.Targets[layout.ShardTarget(subdir)]
	if target == nil {
		return nil, nil
	}
	custom, err := role.CustomOf[role.ShardCustom](target)
	if err != nil {
		return nil, fault.Verification.Errorf("%s refused: %w", layout.ShardTarget(subdir), err)
	}
	return slices.DeleteFunc(custom.Depends, func(name string) bool { return layout.CheckName(name) != nil }), nil
}
