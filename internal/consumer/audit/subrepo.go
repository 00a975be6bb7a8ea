package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// anchor is a sub-repo's entry in the top-level repo.
type anchor struct {
	sum    [32]byte
	length int64
	owned  bool
}

// readSubrepo verifies a package's or the catalog's roles. It returns nil if there is no way to its targets.
func (in *inspector) readSubrepo(ctx context.Context, an anchor) *verifiedRepo {
	in.owned = an.owned
	b := in.readBundle(ctx)
	first := in.fetch(ctx, blob{in.Repo.Anchor(an.sum), an.sum, an.length}, finding.ReindexOf(in.Repo))
	if first == nil && b != nil {
		if i := slices.IndexFunc(b.Roots, func(root []byte) bool { return sha256.Sum256(root) == an.sum }); i >= 0 {
			first = b.Roots[i]
		}
	}
	if first == nil {
		return nil
	}
	v := in.readRoles(ctx, first, b, false)
	if v != nil {
		in.checkAnchorCopy(ctx, v)
	}
	return v
}

// checkAnchorCopy checks the anchor under its version's name, where it belongs
// unless the root before it could not sign it.
func (in *inspector) checkAnchorCopy(ctx context.Context, v *verifiedRepo) {
	first := v.roots[0]
	path := in.Repo.Role(metadata.ROOT, first.Version)
	raw, err := in.read(ctx, path, trust.MaxRootSize)
	if transport.Missing(err) && first.Version > 1 {
		if before, err := in.readRoot(ctx, first.Version-1); err != nil || trust.Signs(before, first) != nil {
			return
		}
	}
	if err != nil {
		in.failed(path, err)
	} else if !bytes.Equal(raw, first.Raw) {
		in.Damage(finding.Altered, path, finding.ReindexOf(in.Repo), "it is not the anchor, which has this version")
	}
}
