package publish

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file verifies the tree from its root, for recover. Expiry is ignored,
// since a channel whose ledger is lost has often expired as well.

var errMissing = fault.Verification.Errorf("is missing")

// storedBundle returns nil if a repo has none that can be read.
func (s *step) storedBundle(ctx context.Context, path layout.Repo) *bundle.Bundle {
	data, _ := s.readStored(ctx, path.Bundle(), bundle.MaxSize)
	if b, err := bundle.Decode(data, bundle.MaxSize); err == nil {
		return &b
	}
	return nil
}

// looseFiles offers a repo's files in the store.
func (s *step) looseFiles(repo layout.Repo) trust.Source {
	return func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		path := repo.Dir() + "/" + file.Name()
		switch data, err := s.readStored(ctx, path, file.Limit); {
		case err != nil:
			return err
		case data == nil:
			return fmt.Errorf("%s %w", path, errMissing)
		default:
			return accept(data)
		}
	}
}

// allowForDamage lets a bundle stand in for a damaged file, but not for a store that
// cannot be read, which could be hiding something newer.
func allowForDamage(file trust.File, failure error, replaced bool) error {
	switch {
	case replaced && errors.Is(failure, fault.Verification):
		return nil
	case file.Role == metadata.ROOT && errors.Is(failure, errMissing):
		return trust.ErrEndOfChain
	}
	return failure
}

func roleIn[T metadata.Roles](role *role.Role[T]) subrepo.Role {
	return subrepo.Role{Version: role.Version, Expires: role.Expires, Data: role.Raw}
}

// verifyRepo follows a repo in the store from a trusted root.
func (s *step) verifyRepo(ctx context.Context, path layout.Repo, from []byte) (*repo, *trust.Repo, error) {
	source, r := trust.LooseFirst(s.looseFiles(path), s.storedBundle(ctx, path), allowForDamage), s.newRepo(path)
	roots, err := trust.Roots(ctx, source, trust.Config{Name: r.Name, Root: from})
	if err != nil {
		return nil, nil, err
	}
	for _, root := range roots {
		r.Roots = append(r.Roots, roleIn(root))
		r.row.Roots = append(r.row.Roots, ledger.Root{Stamp: stampOf(r.Root()), Data: root.Raw})
	}
	verified, err := trust.Refresh(ctx, source, trust.Config{Name: r.Name, Root: r.Root().Data})
	if err != nil {
		return nil, nil, err
	}
	r.Targets, r.Snapshot, r.Timestamp = roleIn(verified.Targets), roleIn(verified.Snapshot), roleIn(verified.Timestamp)
	r.saved = r.Repo
	return r, verified, nil
}

// firstRoot returns the oldest top-level root in the store that leads to the given one.
func (s *step) firstRoot(ctx context.Context, root *trust.Root) []byte {
	chain, _ := trust.Ancestry(ctx, trust.LooseOnly(s.looseFiles(layout.Top), func(err error) bool { return err != nil }), root)
	return chain[0].Raw
}

// surveyTop returns the top-level repo and all that its bins and targets list, and keeps the bins.
func (plan *recoveryPlan) surveyTop(ctx context.Context, root *role.Role[role.Root]) (*repo, map[string]subrepo.Target, error) {
	s := plan.step
	// The given root decides. Older ones are only history, kept if they end at the same place.
	top, verified, err := s.verifyRepo(ctx, layout.Top, root.Raw)
	if err != nil {
		return nil, nil, fmt.Errorf("the top-level repo: %w", err)
	}
	if whole, _, err := s.verifyRepo(ctx, layout.Top, s.firstRoot(ctx, root)); err == nil && slices.Equal(whole.Root().Data, top.Root().Data) {
		top = whole
	}
	delegations := verified.Targets.Signed.Delegations
	if delegations == nil || delegations.SuccinctRoles == nil {
		return nil, nil, fault.Verification.Errorf("the top-level targets role delegates to no bins")
	}
	names, listed := delegations.SuccinctRoles.GetRoles(), map[string]subrepo.Target{}
	err = inParallel(ctx, len(names), func(i int) error {
		bin, err := verified.Delegated(ctx, s.looseFiles(layout.Top), verified.Targets, names[i])
		if err != nil {
			return fmt.Errorf("the top-level repo: %w", err)
		}
		targets, err := targetsIn(bin.Raw)
		s.record(func(*ledger.Commit) {
			plan.treeBins = append(plan.treeBins, ledger.Bin{
				Name: names[i], Stamp: stampOf(roleIn(bin)), Due: dueAt(names[i], bin.Expires, s.config.Lifetimes.Online), Data: bin.Raw,
			})
			for path, target := range targets {
				if delegations.SuccinctRoles.GetRolesForTarget(path)[0].Name == names[i] {
					listed[path] = target
				}
			}
		})
		return err
	})
	owned, ownedErr := targetsIn(top.Targets.Data)
	maps.Copy(listed, owned)
	return top, listed, errors.Join(err, ownedErr)
}

func blobOf(target subrepo.Target) ledger.Blob {
	return ledger.Blob{SHA256: target.SHA256, Size: target.Length}
}

// surveySubrepo verifies a sub-repo from the anchor with this hash.
func (s *step) surveySubrepo(ctx context.Context, path layout.Repo, want ledger.Blob) (*repo, error) {
	anchor, err := s.readBlob(ctx, path.Anchor(want.SHA256), want)
	if isDamage(err) {
		if b := s.storedBundle(ctx, path); b != nil && ledger.BlobOf(b.Roots[0]) == want {
			anchor, err = b.Roots[0], nil
		}
	}
	if err != nil {
		return nil, err
	}
	r, _, err := s.verifyRepo(ctx, path, anchor)
	if err != nil {
		return nil, err
	}
	first := &r.row.Roots[0]
	chained, err := s.holds(ctx, path.Role(metadata.ROOT, first.Version), anchor)
	first.Anchor, first.Unchained = true, !chained && first.Version > 1
	return r, err
}

// surveyShards fills in a package's shards, and returns its oddly named files.
func (s *step) surveyShards(ctx context.Context, r *repo) (odd []ledger.FileKey, err error) {
	name, _ := r.row.Path.PackageName()
	targets, err := targetsIn(r.Targets.Data)
	if err != nil {
		return nil, err
	}
	for _, path := range slices.Sorted(maps.Keys(targets)) {
		subdir, _, _ := strings.Cut(path, "/")
		if layout.CheckSubdir(subdir) != nil || path != layout.ShardTarget(subdir) {
			continue
		}
		entry := ledger.Shard{Subdir: subdir, File: blobOf(targets[path]), Source: blobOf(targets[layout.SourceTarget(subdir)])}
		source, err := s.describeShard(ctx, &entry)
		if err != nil {
			return nil, err
		}
		for _, record := range source.Records {
			if record.Name() != name {
				return nil, fault.Verification.Errorf("its shard in %s holds a record of %s", subdir, record.Name())
			}
			if isOdd(name, record.FileName()) {
				odd = append(odd, ledger.FileKey{Subdir: subdir, FileName: record.FileName()})
			}
		}
		r.row.Shards = append(r.row.Shards, entry)
	}
	slices.SortFunc(r.row.Shards, func(a, b ledger.Shard) int { return strings.Compare(a.Subdir, b.Subdir) })
	return odd, nil
}

// describeShard completes an entry that has only its files, and returns the source.
func (s *step) describeShard(ctx context.Context, entry *ledger.Shard) (shard.Shard, error) {
	published, err := s.readShard(ctx, *entry)
	if err != nil {
		return shard.Shard{}, err
	}
	digest := sha256.Sum256(published.Marshal())
	entry.Records, entry.Depends, entry.SourceDigest = len(published.Records), published.DependencyNames(), digest
	if entry.Source.IsZero() {
		return published, nil
	}
	source, err := s.readSource(ctx, *entry)
	entry.Digest, entry.SourceDigest = digest[:], sha256.Sum256(source.Marshal())
	return source, err
}

// surveySubdirs reads each subdir's info and patches from the catalog.
func (s *step) surveySubdirs(ctx context.Context, catalog *repo) (map[string]*ledger.Subdir, error) {
	targets, err := targetsIn(catalog.Targets.Data)
	if err != nil {
		return nil, err
	}
	subdirs := map[string]*ledger.Subdir{}
	for path, target := range targets {
		subdir, _, _ := strings.Cut(path, "/")
		if layout.CheckSubdir(subdir) != nil || path != layout.Index(subdir) {
			continue
		}
		data, err := s.readBlob(ctx, layout.Hashed(path, target.SHA256), blobOf(target))
		if isDamage(err) {
			data, err = s.readBlob(ctx, path, blobOf(target))
		}
		if err != nil {
			return nil, err
		}
		index, err := shard.DecodeIndex(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		createdAt, err := time.Parse(time.RFC3339, index.Info.CreatedAt)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		subdirs[subdir] = &ledger.Subdir{Extra: index.Info.Extra, CreatedAt: createdAt, Patch: blobOf(targets[layout.PatchTarget(subdir)])}
	}
	return subdirs, nil
}
