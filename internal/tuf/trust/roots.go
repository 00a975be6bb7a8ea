package trust

import (
	"context"
	"crypto/sha256"
	"errors"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Roots returns the verified chain from config.Root to the newest root that the
// source has. It ignores config.State and expiry.
func Roots(ctx context.Context, source Source, config Config) ([]*role.Role[role.Root], error) {
	r := &Repo{config: Config{Name: config.Name, Root: config.Root}}
	var chain []*role.Role[role.Root]
	if err := r.walkRoots(ctx, source, func() { chain = append(chain, r.Root) }); err != nil {
		return nil, err
	}
	return chain, nil
}

func (r *Repo) updateRoot(ctx context.Context, source Source) error {
	if err := r.walkRoots(ctx, source, func() {}); err != nil {
		return err
	}
	return r.checkExpiry(metadata.ROOT, r.Root.Header)
}

func (r *Repo) walkRoots(ctx context.Context, source Source, visit func()) error {
	if err := r.loadRoot(); err != nil {
		return err
	}
	for range MaxNewRoots + 1 {
		visit()
		err := source.Fetch(ctx, File{metadata.ROOT, r.Root.Version + 1, MaxRootSize}, r.acceptRoot)
		if errors.Is(err, ErrNoNewerRoot) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return refuse(metadata.ROOT, "the chain has more than %d new versions", MaxNewRoots)
}

func (r *Repo) loadRoot() error {
	raw, before := r.config.Root, r.config.State[metadata.ROOT]
	if before.File != nil {
		raw = before.File
	}
	root, err := Decode[role.Root](metadata.ROOT, raw)
	if err != nil {
		return err
	}
	if err := checkName(metadata.ROOT, root.Header, r.config.Name); err != nil {
		return err
	}
	r.Root = root
	sum := sha256.Sum256(raw)
	if sum == before.Sum {
		return nil
	}
	if err := root.Verify(role.AuthorityOf(root.Signed, metadata.ROOT)); err != nil {
		return refuse(metadata.ROOT, "%w", err)
	}
	r.remember(metadata.ROOT, Seen{Version: root.Version, Sum: sum})
	return nil
}

func (r *Repo) acceptRoot(raw []byte) error {
	next, err := Decode[role.Root](metadata.ROOT, raw)
	if err != nil {
		return err
	}
	if err := next.Verify(role.AuthorityOf(r.Root.Signed, metadata.ROOT)); err != nil {
		return refuse(metadata.ROOT, "version %d, under the keys of version %d: %w", next.Version, r.Root.Version, err)
	}
	if err := next.Verify(role.AuthorityOf(next.Signed, metadata.ROOT)); err != nil {
		return refuse(metadata.ROOT, "version %d, under its own keys: %w", next.Version, err)
	}
	if next.Version != r.Root.Version+1 {
		return refuse(metadata.ROOT, "version %d does not follow version %d", next.Version, r.Root.Version)
	}
	if err := checkName(metadata.ROOT, next.Header, r.config.Name); err != nil {
		return err
	}
	r.Root = next
	r.remember(metadata.ROOT, Seen{Version: next.Version, Sum: sha256.Sum256(raw), File: raw})
	return nil
}
