package release

import (
	"context"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/keys"
)

const (
	// maxListed keeps a package's bundle within the 256 KiB that clients read,
	// with room for the roots that renewals add.
	maxListed = 224 << 10
	// perSubdir is more than a subdir's two targets take, apart from their dependencies.
	perSubdir = 512
)

// checkSignable finds, while a change can still fail alone, what would stop
// it from being signed or a client from reading it.
func (d *draft) checkSignable(ctx context.Context) error {
	if size := d.listedSize(); size > maxListed {
		return fault.Input.Errorf("the metadata of %s would take %d KiB, over the limit of %d: it depends on too many distinct names", d.name, size>>10, maxListed>>10)
	}
	if d.Mode == txn.Rehearsal || d.ownerSigned != nil {
		return nil
	}
	secrets, needs := d.Channel.Secrets, []keys.Role{keys.Content, keys.Freshness, keys.Registrar}
	if d.row != nil {
		secrets, needs = d.row.Secrets, needs[:2]
	}
	for _, role := range needs {
		if _, err := d.Secrets.Secret(ctx, role, *secrets.Of(role)); err != nil {
			return err
		}
	}
	return nil
}

func (d *draft) listedSize() (size int) {
	if r := d.ownerSigned; r != nil {
		for i, root := range r.Roots {
			if i == 0 || i >= len(r.Roots)-bundle.RecentRoots {
				size += len(root.Data)
			}
		}
		return size + len(r.Targets.Data)
	}
	for _, subdir := range d.subdirs() {
		size += perSubdir
		for _, name := range d.entry(subdir).Depends {
			size += len(`"",`) + len(name)
		}
	}
	return size
}
