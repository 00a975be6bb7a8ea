package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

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
func (l *look) readSubrepo(ctx context.Context, an anchor) *view {
	l.owned = an.owned
	b := l.readBundle(ctx)
	first := l.fetch(ctx, blob{l.repo.Anchor(an.sum), an.sum, an.length}, reindexOf(l.repo))
	if first == nil && b != nil {
		if i := slices.IndexFunc(b.Roots, func(root []byte) bool { return sha256.Sum256(root) == an.sum }); i >= 0 {
			first = b.Roots[i]
		}
	}
	if first == nil {
		return nil
	}
	v := l.readRoles(ctx, first, b, false)
	if v != nil {
		l.checkAnchorCopy(ctx, v)
	}
	return v
}

// checkAnchorCopy checks the anchor under its version's name, where it belongs
// unless the root before it could not sign it.
func (l *look) checkAnchorCopy(ctx context.Context, v *view) {
	first := v.roots[0]
	path := l.repo.Role(metadata.ROOT, first.Version)
	raw, err := l.read(ctx, path, trust.MaxRootSize)
	if transport.Missing(err) && first.Version > 1 {
		if before, err := l.readRoot(ctx, first.Version-1); err != nil || trust.Signs(before, first) != nil {
			return
		}
	}
	if err != nil {
		l.failed(path, err)
	} else if !bytes.Equal(raw, first.Raw) {
		l.damage(Altered, path, reindexOf(l.repo), "it is not the anchor, which has this version")
	}
}
