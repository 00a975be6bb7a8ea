package mirror

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// indexChange is a subdir's signed index, and the files of it that stock clients lack.
type indexChange struct {
	shard.Index
	files []store.File
	// changed lists the names whose entries differ from the copy's.
	changed []string
}

func (r *run) planCatalog(ctx context.Context) (*change, error) {
	before, err := r.readListed(ctx, layout.Catalog)
	if err != nil {
		return nil, err
	}
	if r.catalog, err = channel.OpenCatalog(ctx, r.view); err != nil {
		return nil, err
	}
	c, err := r.planUpstream(ctx, r.catalog.Repo, before, nil)
	if err != nil {
		return nil, err
	}
	r.indexes = map[string]indexChange{}
	for _, subdir := range r.view.Description.Subdirs {
		if c.repo.Targets.Signed.Targets[layout.Index(subdir)] == nil {
			continue // it is new, and the publisher has yet to sign its index
		}
		if r.indexes[subdir], err = r.planIndexes(ctx, c, subdir); err != nil {
			return nil, err
		}
	}
	return c, r.planTargets(ctx, c, r.catalog.Repo)
}

func (r *run) readListed(ctx context.Context, path layout.Repo) (*storedRepo, error) {
	found, err := r.view.Find(ctx, path.AnchorTarget())
	if err != nil || found.Target == nil {
		return nil, err
	}
	return r.readStored(ctx, path, found.Target)
}

// planIndexes downloads the smallest file that updates the copy's index. The
// others are made from that, and downloaded only if they come out differently.
func (r *run) planIndexes(ctx context.Context, c *change, subdir string) (next indexChange, err error) {
	stored, old, err := r.storedIndex(ctx, layout.Index(subdir))
	if err != nil {
		return next, err
	}
	if next.Index, err = r.catalog.Index(ctx, subdir, &old); err != nil {
		return next, err
	}
	if err := r.planIndexFile(ctx, c, &next, layout.Index(subdir), stored, next.Index); err != nil {
		return next, err
	}
	next.changed = changedNames(old, next.Index)
	for _, path := range []string{layout.DailyIndex(subdir), layout.WeeklyIndex(subdir)} {
		stored, update, err := r.storedIndex(ctx, path)
		if err != nil {
			return next, err
		}
		if err := r.planIndexFile(ctx, c, &next, path, stored, extend(update, next.changed, next.Index)); err != nil {
			return next, err
		}
	}
	return next, nil
}

// storedIndex returns an empty index for a file that is absent or damaged.
func (r *run) storedIndex(ctx context.Context, path string) ([]byte, shard.Index, error) {
	file, err := r.dest.read(ctx, path, record.MaxIndexSize)
	index, _ := shard.DecodeIndex(file)
	return file, index, err
}

func changedNames(old, next shard.Index) (names []string) {
	for _, pair := range [][2]shard.Index{{old, next}, {next, old}} {
		for _, entry := range pair[0].Shards {
			if repodata.Entry(pair[1], entry.Name) != entry {
				names = append(names, entry.Name)
			}
		}
	}
	return names
}

// extend is what a daily or weekly file becomes, unless a name has grown too old for it.
func extend(update shard.Index, changed []string, index shard.Index) shard.Index {
	names := slices.Clone(changed)
	for _, entry := range update.Shards {
		names = append(names, entry.Name)
	}
	slices.Sort(names)
	extended := shard.Index{Info: index.Info}
	for _, name := range slices.Compact(names) {
		extended.Shards = append(extended.Shards, repodata.Entry(index, name))
	}
	return extended
}

func (r *run) planIndexFile(ctx context.Context, c *change, next *indexChange, path string, file []byte, guess shard.Index) (err error) {
	target := c.repo.Targets.Signed.Targets[path]
	if target == nil {
		return nil
	}
	if trust.CheckTarget(path, target, file) != nil {
		file = zst.CompressTightly(guess.Marshal())
	}
	if trust.CheckTarget(path, target, file) != nil {
		if file, err = r.view.Target(ctx, r.catalog.Repo, path); err != nil {
			return err
		}
	}
	if err := r.dest.need(ctx, &c.content, layout.Hashed(path, sha256.Sum256(file)), file); err != nil {
		return err
	}
	return r.dest.need(ctx, &next.files, path, file)
}

// disputedOwner returns an owned package to which the index, signed with online keys, gives a new
// shard that its owner does not sign, or else one that cannot be asked. mayLag says that a CDN edge can explain it.
func (r *run) disputedOwner(ctx context.Context, index indexChange) (_ string, mayLag bool, _ error) {
	for _, name := range index.changed {
		if !r.view.IsOwned(name) {
			continue
		}
		var signed shard.Entry
		repo, err := r.view.Package(ctx, name)
		if fault.KindOf(err) == fault.Expired {
			repo, err = r.lapsedPackage(ctx, name)
		}
		if err == nil {
			signed, err = channel.EntryOf(repo, index.Info.Subdir)
		}
		if err != nil {
			return name, false, err
		}
		if signed != repodata.Entry(index.Index, name) {
			created, _ := time.Parse(time.RFC3339, index.Info.CreatedAt)
			return name, repo.MayLag(created), nil
		}
	}
	return "", false, nil
}

// lapsedPackage tells what an owner last signed, whenever that expired. It is only compared, and never remembered.
func (r *run) lapsedPackage(ctx context.Context, name string) (*channel.Repo, error) {
	options := r.Channel
	options.CacheDir, options.Root, options.RequireOwned = "", r.view.Top.Root.Raw, []string{name}
	options.Now = func() time.Time { return time.Unix(0, 0) }
	timeless, err := channel.Open(options)
	if err != nil {
		return nil, err
	}
	defer timeless.Close()
	view, err := timeless.Refresh(ctx, channel.Plan{})
	if err != nil {
		return nil, err
	}
	defer view.Close()
	if view.Top.Targets.Digest() != r.view.Top.Targets.Digest() {
		return nil, errMoved
	}
	return view.Package(ctx, name)
}

// writeIndexes writes the unsigned files of a subdir, while the catalog is still this run's.
func (r *run) writeIndexes(ctx context.Context, subdir string) error {
	index, signed := r.indexes[subdir]
	if !signed {
		return nil
	}
	if name, mayLag, err := r.disputedOwner(ctx, index); name != "" {
		if !r.last {
			return errMoved // an owner's release reaches the catalog a moment after its sub-repo
		}
		if err != nil {
			return r.tolerate(fmt.Errorf("%w; so the files of %s for stock clients are left as they were", err, subdir))
		}
		if mayLag {
			return r.tolerate(fault.Unavailable.Errorf("package %s: upstream has it behind its catalog, as its max-age allows, so the files of %s "+
				"for stock clients are left as they were; run this again shortly", name, subdir))
		}
		r.failures = append(r.failures, fault.Verification.Errorf("the catalog does not list for %s in %s what its owner signs, so the files "+
			"for stock clients are left as they were; if no release is under way, treat the channel's online keys as stolen", name, subdir))
		return nil
	}
	if err := r.dest.write(ctx, [][]store.File{index.files}, layout.Catalog); err != nil {
		return err
	}
	return r.writeRepodata(ctx, index.Index)
}
