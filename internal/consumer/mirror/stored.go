package mirror

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"sync"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// storedRepo is a repo as the copy has it, verified but perhaps expired.
type storedRepo struct {
	*trust.Repo
	// anchor is nil for the top level. bundle is nil if only the loose files verified.
	anchor, bundle []byte
	// lackedRoot is the hash of a root that upstream's bin vouches for, unless the copy's chain has it.
	lackedRoot string

	mu   sync.Mutex
	seen trust.State
}

func (stored *storedRepo) remember(role string, seen trust.Seen) {
	stored.mu.Lock()
	defer stored.mu.Unlock()
	if stored.seen[role] = seen; hex.EncodeToString(seen.Sum[:]) == stored.lackedRoot {
		stored.lackedRoot = ""
	}
}

var errNotStored = fault.Unavailable.Errorf("the copy lacks it")

// isDamage tells a bad or absent file from a store that cannot be read. Only the
// first may be overwritten: the second could be hiding something newer.
func isDamage(err error) bool {
	return errors.Is(err, fault.Verification) || errors.Is(err, errNotStored)
}

// readStored verifies the copy of a repo from its anchor, which upstream's top level
// gives. It returns nil if there is none that verifies.
func (r *run) readStored(ctx context.Context, path layout.Repo, listed *metadata.TargetFiles) (*storedRepo, error) {
	var file []byte
	var err error
	if path == layout.Top || r.dest.has(path.Bundle()) || r.dest.has(path.Timestamp()) {
		file, err = r.dest.read(ctx, path.Bundle(), bundle.MaxSize)
	}
	r.dest.allowBundle(path, file)
	if err != nil || file == nil && !r.dest.has(path.Timestamp()) {
		return nil, err
	}
	if roles, err := bundle.Decode(file, trust.MaxRoleSize); err == nil {
		stored, err := r.verifyStored(ctx, storedFiles{r.dest, path, &roles}, listed)
		if err == nil {
			stored.bundle = file
		}
		if !isDamage(err) {
			return stored, err
		}
	}
	stored, err := r.verifyStored(ctx, storedFiles{r.dest, path, nil}, listed)
	if isDamage(err) {
		return nil, nil
	}
	return stored, err
}

func (r *run) verifyStored(ctx context.Context, source storedFiles, listed *metadata.TargetFiles) (_ *storedRepo, err error) {
	stored, start := &storedRepo{seen: trust.State{}}, r.Channel.Root
	if listed != nil {
		if stored.anchor, err = source.anchor(ctx, listed); err != nil {
			return nil, err
		}
		start, stored.lackedRoot = stored.anchor, role.NewestRootOf(listed)
	}
	// With no clock, nothing has expired: an expired copy still forbids older ones.
	stored.Repo, err = trust.Refresh(ctx, source.source(), trust.Config{Name: source.path.Name(r.channel.ID()), Root: start, Remember: stored.remember})
	if err != nil {
		return nil, err
	}
	return stored, nil
}

// storedUnderNewRoot returns the copy's roles if upstream's newest root still accepts them.
// A moved anchor is no reason to go back while the keys of those roles stand.
func (r *run) storedUnderNewRoot(ctx context.Context, upstream *channel.Repo) (*storedRepo, error) {
	if !r.dest.has(upstream.Path.Bundle()) {
		return nil, nil
	}
	file, err := r.dest.read(ctx, upstream.Path.Bundle(), bundle.MaxSize)
	roles, _ := bundle.Decode(file, trust.MaxRoleSize)
	stored := &storedRepo{seen: trust.State{}}
	source := trust.RolesIn(&roles)
	stored.Repo, _ = trust.Refresh(ctx, source, trust.Config{Name: upstream.Root.Repo, Root: upstream.Root.Raw, Remember: stored.remember})
	if stored.Repo == nil {
		return nil, err
	}
	return stored, nil
}

// storedFiles is a repo's files in the copy: a bundle if given, and the loose files.
type storedFiles struct {
	dest  *destination
	path  layout.Repo
	roles *bundle.Bundle
}

func (s storedFiles) source() trust.Source {
	loose := func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		raw, err := s.dest.read(ctx, s.path.Dir()+"/"+file.Name(), file.Limit)
		if err != nil || raw == nil {
			return cmp.Or(err, errNotStored)
		}
		return accept(raw)
	}
	if s.roles != nil {
		return trust.BundleFirst(s.roles, loose)
	}
	return trust.LooseOnly(loose, func(err error) bool { return errors.Is(err, errNotStored) })
}

func (s storedFiles) anchor(ctx context.Context, listed *metadata.TargetFiles) ([]byte, error) {
	sum, err := role.SHA256Of(listed)
	if err != nil {
		return nil, errNotStored
	}
	var raw []byte
	if s.roles != nil {
		raw = s.roles.Roots[0]
	} else if raw, err = s.dest.read(ctx, s.path.Anchor(sum), trust.MaxRootSize); err != nil {
		return nil, err
	}
	if sha256.Sum256(raw) != sum {
		return nil, errNotStored
	}
	return raw, nil
}

// checkSuccessor runs TUF's workflow on upstream's roles as a client would that
// had last seen the copy's. So it needs no cache, and allows what new keys allow.
func (stored *storedRepo) checkSuccessor(ctx context.Context, next *trust.Repo, roots []*trust.Root, bins map[string][]byte) error {
	if i := stored.Root.Version - roots[0].Version; i >= int64(len(roots)) {
		return fault.Verification.Errorf("root version %d is a rollback from the trusted version %d", next.Root.Version, stored.Root.Version)
	} else if i > 0 && roots[i].Digest() != stored.Root.Digest() {
		return fault.Verification.Errorf("root version %d differs from the trusted file of that version", stored.Root.Version)
	}
	delete(stored.seen, metadata.ROOT)
	source := trust.RolesIn(&bundle.Bundle{Timestamp: next.Timestamp.Raw, Snapshot: next.Snapshot.Raw, Targets: next.Targets.Raw})
	replay, err := trust.Refresh(ctx, source, trust.Config{Name: next.Root.Repo, Root: next.Root.Raw, State: stored.seen, RefuseOlderTargets: bins != nil})
	if err != nil {
		return err
	}
	for name := range bins {
		if _, err := replay.Delegated(ctx, trust.AtHand(bins), replay.Targets, name); err != nil {
			return err
		}
	}
	if stored.Root.Version == next.Root.Version && (forks(stored.Snapshot, next.Snapshot) || forks(stored.Targets, next.Targets)) {
		return fault.Verification.Errorf("its snapshot or targets differ from the trusted file of the same version")
	}
	return nil
}

func forks[T metadata.Roles](a, b *role.Role[T]) bool {
	return a.Version == b.Version && a.Digest() != b.Digest()
}
