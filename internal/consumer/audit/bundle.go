package audit

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// checkBundle compares a bundle with the loose files. If it is valid and newer, v takes its roles.
func (l *look) checkBundle(ctx context.Context, v *view, b *bundle.Bundle) {
	file := l.repo.Bundle()
	last := l.checkBundledRoots(ctx, v, b)
	if last == nil {
		return
	}
	if newest := v.roots[len(v.roots)-1]; last.Version < newest.Version {
		l.behind(file, "it ends with root %d, and the loose files with root %d", last.Version, newest.Version)
	} else if v.Repo != nil && bytes.Equal(b.Timestamp, v.Timestamp.Raw) && bytes.Equal(b.Snapshot, v.Snapshot.Raw) && bytes.Equal(b.Targets, v.Targets.Raw) {
		return
	}
	packed, err := trust.Refresh(ctx, trust.RolesIn(b), l.trustFrom(last.Raw))
	switch {
	case err != nil:
		l.failed(file, err)
	case v.Repo == nil:
		v.Repo = packed
	case packed.Timestamp.Version > v.Timestamp.Version:
		l.behind(l.repo.Timestamp(), "it is version %d, and the bundle has version %d", v.Timestamp.Version, packed.Timestamp.Version)
		l.checkStale(l.repo.Timestamp(), v.Repo)
		l.expect(ctx, l.repo.Role(metadata.SNAPSHOT, packed.Snapshot.Version), b.Snapshot)
		l.expect(ctx, l.repo.Role(metadata.TARGETS, packed.Targets.Version), b.Targets)
		v.Repo = packed
	case packed.Timestamp.Version < v.Timestamp.Version:
		l.behind(file, "it has timestamp %d, and the loose one is version %d", packed.Timestamp.Version, v.Timestamp.Version)
		l.checkStale(file, packed)
	case !bytes.Equal(b.Timestamp, v.Timestamp.Raw):
		l.differs(l.repo.Timestamp())
	}
}

func (l *look) differs(loose string) {
	l.damage(Altered, loose, reindexOf(l.repo), "it differs from its copy in %s", l.repo.Bundle())
}

// expect checks a loose file against verified bytes.
func (l *look) expect(ctx context.Context, path string, want []byte) {
	if got, err := l.read(ctx, path, int64(len(want))); err != nil {
		l.failed(path, err)
	} else if !bytes.Equal(got, want) {
		l.damage(Altered, path, reindexOf(l.repo), "it is not the file that was signed")
	}
}

// checkStale reports a copy that is so far behind that its readers refuse it.
func (l *look) checkStale(file string, stale *trust.Repo) {
	if l.At.After(stale.Expires()) {
		l.add(Finding{Severity: Expiry, Kind: Expired, File: file, Repair: reindexOf(l.repo),
			Message: "it is behind, and expired at " + utc(stale.Expires())})
	}
}

// checkBundledRoots returns the root that ends the chain for the bundle's readers, or nil if that is none of the chain.
func (l *look) checkBundledRoots(ctx context.Context, v *view, b *bundle.Bundle) (last *role.Role[role.Root]) {
	first, version := v.roots[0].Version, int64(0)
	for _, raw := range b.Roots {
		var root *role.Role[role.Root]
		var err error
		// The top-level chain starts with the given root, which is no file of the channel.
		i := slices.IndexFunc(v.roots, func(r *role.Role[role.Root]) bool { return bytes.Equal(r.Raw, raw) })
		if i > 0 || i == 0 && l.repo != layout.Top {
			root = v.roots[i]
		} else if root, err = role.Decode[role.Root](raw); err == nil {
			err = l.checkOtherRoot(ctx, v, root)
		}
		if err == nil && root.Version <= version {
			err = fmt.Errorf("root %d follows root %d", root.Version, version)
		}
		if err != nil {
			l.failed(l.repo.Bundle(), err)
			return nil
		}
		version = root.Version
	}
	if version < first {
		l.failed(l.repo.Bundle(), fmt.Errorf("it ends with root %d, which is older than the trusted root %d", version, first))
		return nil
	}
	return v.roots[version-first]
}

// checkOtherRoot judges a bundled root whose bytes are not those of the verified chain.
func (l *look) checkOtherRoot(ctx context.Context, v *view, root *role.Role[role.Root]) error {
	first, newest := v.roots[0].Version, v.roots[len(v.roots)-1].Version
	if root.Repo != v.roots[0].Repo {
		return fmt.Errorf("its root %d belongs to %.150q", root.Version, root.Repo)
	}
	if root.Version > newest {
		next := l.repo.Role(metadata.ROOT, newest+1)
		return fmt.Errorf("the chain does not reach its root %d; %s is missing or invalid, or the anchor is outdated", root.Version, next)
	}
	if root.Version <= first && l.repo != layout.Top {
		return fmt.Errorf("its root %d is not the anchor", root.Version)
	}
	if err := trust.Signs(root, root); err != nil {
		return fmt.Errorf("its root %d is refused: %w", root.Version, err)
	}
	// A loose root that is invalid has a finding of its own.
	if loose, err := l.readRoot(ctx, root.Version); err == nil && !bytes.Equal(loose.Raw, root.Raw) {
		l.differs(l.repo.Role(metadata.ROOT, root.Version))
	}
	return nil
}
