package mirror

import (
	"context"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// offered is a trust.Source of roles that are at hand.
type offered map[string][]byte

func (offered) Kept(string, [32]byte) []byte { return nil }

func (o offered) Fetch(_ context.Context, file trust.File, accept func([]byte) error) error {
	if file.Role == metadata.ROOT {
		return trust.ErrNoNewerRoot
	}
	return accept(o[file.Role])
}

// checkSuccessor runs TUF's workflow on upstream's roles as a client would that
// had last seen the copy's. So it needs no cache, and allows what new keys allow.
func (h *held) checkSuccessor(ctx context.Context, next *trust.Repo, roots []*root, bins offered) error {
	if i := h.Root.Version - roots[0].Version; i >= int64(len(roots)) {
		return fault.Verification.Errorf("root version %d is a rollback from the trusted version %d", next.Root.Version, h.Root.Version)
	} else if i > 0 && roots[i].Digest() != h.Root.Digest() {
		return fault.Verification.Errorf("root version %d differs from the trusted file of that version", h.Root.Version)
	}
	delete(h.seen, metadata.ROOT)
	source := offered{metadata.TIMESTAMP: next.Timestamp.Raw, metadata.SNAPSHOT: next.Snapshot.Raw, metadata.TARGETS: next.Targets.Raw}
	replay, err := trust.Refresh(ctx, source, trust.Config{Name: next.Root.Repo, Root: next.Root.Raw, State: h.seen, Floors: bins != nil})
	if err != nil {
		return err
	}
	for name := range bins {
		if _, err := replay.Delegated(ctx, bins, replay.Targets, name); err != nil {
			return err
		}
	}
	if h.Root.Version == next.Root.Version && (forks(h.Snapshot, next.Snapshot) || forks(h.Targets, next.Targets)) {
		return fault.Verification.Errorf("its snapshot or targets differ from the trusted file of the same version")
	}
	return nil
}

func forks[T metadata.Roles](a, b *role.Role[T]) bool {
	return a.Version == b.Version && a.Digest() != b.Digest()
}
