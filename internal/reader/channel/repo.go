package channel

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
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
	// What the workflow did not need of it, such as older roots, is unverified.
	Bundle []byte
	// Cached says that the server was not asked.
	Cached bool
	// View is the one that signs the anchor. It is later than the one asked if that was outdated.
	View *View

	http cache.HTTPState
}

// MayLag reports whether an honest CDN edge could have served this, although something newer existed at a moment.
func (r *Repo) MayLag(since time.Time) bool { return r.http.ExplainsLag(since, r.View.Now) }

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

// blame names the repo in an error. Nil stays nil.
func (r *Repo) blame(err error) error {
	if err == nil {
		return nil
	}
	if name, isPackage := r.Path.PackageName(); isPackage {
		return fmt.Errorf("package %s: %w", name, err)
	}
	return fmt.Errorf("%s: %w", r.Path, err)
}

// Target returns the verified bytes of a sub-repo's target, such as
// layout.ShardTarget(subdir), through the content cache. If the repo does not
// list it, the error is of kind fault.NotFound.
func (v *View) Target(ctx context.Context, repo *Repo, path string) ([]byte, error) {
	return v.target(ctx, repo, path, func([]byte) error { return nil })
}

// Sources returns a package's records in a subdir from before patches, the deprecated ones included.
func (v *View) Sources(ctx context.Context, repo *Repo, subdir string) (records shard.Shard, err error) {
	name, _ := repo.Path.PackageName()
	for _, path := range []string{layout.SourceTarget(subdir), layout.ShardTarget(subdir)} {
		if repo.Targets.Signed.Targets[path] == nil {
			continue
		}
		file, err := v.Target(ctx, repo, path)
		if err != nil {
			return records, err
		}
		records, err = DecodeShard(name, subdir, file)
		return records, repo.blame(err)
	}
	return records, nil
}

// Roots returns a repo's whole verified chain of roots, from its anchor to repo.Root.
func (v *View) Roots(ctx context.Context, repo *Repo) (chain []*trust.Root, err error) {
	var bundled map[int64][]byte
	if repo.Bundle != nil {
		roles, err := delivery.DecodeBundle(repo.Path, repo.Bundle)
		if err == nil {
			bundled, _, err = trust.BundledRoots(roles)
		}
		if err != nil {
			return nil, err
		}
	}
	err = v.channel.places.Loose(ctx, repo.Path, func(loose trust.Source) (err error) {
		upToTrusted := func(ctx context.Context, file trust.File, accept func([]byte) error) error {
			if file.Version > repo.Root.Version {
				return trust.ErrEndOfChain
			}
			if raw := bundled[file.Version]; raw != nil {
				return accept(raw)
			}
			return loose(ctx, file, accept)
		}
		chain, err = trust.Roots(ctx, upToTrusted, trust.Config{Name: repo.Path.Name(v.channel.id), Root: repo.Anchor})
		if err == nil && len(chain) > 1 && chain[len(chain)-1].Digest() != repo.Root.Digest() {
			return fault.Verification.Errorf("the roots of %s do not lead to the trusted one", repo.Path)
		}
		return err
	})
	return chain, err
}

// hugeShard lets one shard at a time take more than ordinaryShard bytes.
var hugeShard sync.Mutex

const ordinaryShard = 16 << 20

// decodeInTurn bounds the memory that all the shards being decoded can take together.
func decodeInTurn(file []byte) (records shard.Shard, err error) {
	var header zstd.Header
	if header.Decode(file) != nil || !header.HasFCS || header.FrameContentSize > ordinaryShard {
		hugeShard.Lock()
		defer hugeShard.Unlock()
	}
	err = delivery.Decoding(func() (err error) {
		records, err = shard.Decode(file)
		return err
	})
	return records, err
}
