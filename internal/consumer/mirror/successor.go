package mirror

import (
	"context"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// checkSuccessor runs TUF's workflow on upstream's roles as a client would that
// had last seen the copy's. So it needs no cache, and allows what new keys allow.
func (h *held) checkSuccessor(ctx context.Context, next *trust.Repo, roots []*root, bins map[string][]byte) error {
	if i := h.Root.Version - roots[0].Version; i >= int64(len(roots)) {
		return fault.Verification.Errorf("root version %d is a rollback from the trusted version %d", next.Root.Version, h.Root.Version)
	} else if i > 0 && roots[i].Digest() != h.Root.Digest() {
		return fault.Verification.Errorf("root version %d differs from the trusted file of that version", h.Root.Version)
	}
	delete(h.seen, metadata.ROOT)
	source := trust.RolesIn(&bundle.Bundle{Timestamp: next.Timestamp.Raw, Snapshot: next.Snapshot.Raw, Targets: next.Targets.Raw})
	replay, err := trust.Refresh(ctx, source, trust.Config{Name: next.Root.Repo, Root: next.Root.Raw, State: h.seen, RefuseOlderTargets: bins != nil})
	if err != nil {
		return err
	}
	for name := range bins {
		if _, err := replay.Delegated(ctx, trust.AtHand(bins), replay.Targets, name); err != nil {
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
