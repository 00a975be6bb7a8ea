package channel

import (
	"context"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// inherit keeps a newly shipped root.json from undoing what was learnt under an
// earlier one. It takes over all state whose newest root provably descends from it.
func (c *Channel) inherit(shipped *role.Role[role.Root]) error {
	for _, relative := range c.content.Relatives(c.state) {
		err := relative.Load()
		if err == nil && c.descends(relative, shipped) {
			err = c.state.Adopt(relative)
		}
		if err != nil {
			return err
		}
	}
	return c.state.Save()
}

func (c *Channel) descends(relative *cache.Channel, shipped *role.Role[role.Root]) bool {
	top, _ := relative.Recall(layout.Top)
	newest := top.Roles[metadata.ROOT].File
	known := knownRoots{newest}
	if roles, err := decodeBundle(layout.Top, relative.Copy(layout.Top).Body); err == nil {
		known = append(known, roles.Roots...)
	}
	chain, _ := trust.Roots(context.Background(), known.Fetch, trust.Config{Name: shipped.Repo, Root: shipped.Raw})
	decoded, err := role.Decode[role.Root](newest)
	return err == nil && slices.ContainsFunc(chain, func(root *role.Role[role.Root]) bool {
		return root.Digest() == decoded.Digest()
	})
}

// unsigned is a root without its signatures and its file's white space.
func unsigned(root *role.Role[role.Root]) []byte {
	canonical, err := role.Sign[role.Root, role.Signer](root.Signed)
	if err != nil {
		return root.Raw
	}
	return canonical
}

// knownRoots offers every root that it has for each step of the chain.
type knownRoots [][]byte

func (k knownRoots) Fetch(_ context.Context, _ trust.File, accept func([]byte) error) error {
	if slices.ContainsFunc(k, func(raw []byte) bool { return accept(raw) == nil }) {
		return nil
	}
	return trust.ErrEndOfChain
}
