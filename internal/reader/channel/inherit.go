package channel

import (
	"context"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// inherit keeps a newly shipped root.json from undoing what was learnt under an
// earlier one. It takes over all state whose newest root provably descends from it.
func (c *Channel) inherit(shipped *trust.Root) error {
	for _, relative := range c.places.Content.Relatives(c.trusted) {
		err := relative.Load()
		if err == nil && c.descends(relative, shipped) {
			err = c.trusted.Adopt(relative)
		}
		if err != nil {
			return err
		}
	}
	return c.trusted.Save()
}

func (c *Channel) descends(relative *cache.Trusted, shipped *trust.Root) bool {
	top, _ := relative.Recall(layout.Top)
	newest := top.Roles[metadata.ROOT].File
	known := [][]byte{newest}
	if roles, err := delivery.DecodeBundle(layout.Top, relative.Copies().Of(layout.Top).Body); err == nil {
		known = append(known, roles.Roots...)
	}
	anyKnown := func(_ context.Context, _ trust.File, accept func([]byte) error) error {
		if slices.ContainsFunc(known, func(raw []byte) bool { return accept(raw) == nil }) {
			return nil
		}
		return trust.ErrEndOfChain
	}
	chain, _ := trust.Roots(context.Background(), anyKnown, trust.Config{Name: shipped.Repo, Root: shipped.Raw})
	decoded, err := role.Decode[role.Root](newest)
	return err == nil && slices.ContainsFunc(chain, func(root *trust.Root) bool {
		return root.Digest() == decoded.Digest()
	})
}

// unsigned is a root without its signatures and its file's white space.
func unsigned(root *trust.Root) []byte {
	canonical, err := role.Sign[role.Root, role.Signer](root.Signed)
	if err != nil {
		return root.Raw
	}
	return canonical
}
