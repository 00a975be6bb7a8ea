package audit

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// checkBundle compares a bundle with the loose files. If it is valid and newer, v takes its roles.
func (in *inspector) checkBundle(ctx context.Context, v *verifiedRepo, b *bundle.Bundle) {
	file := in.Repo.Bundle()
	last := in.checkBundledRoots(ctx, v, b)
	if last == nil {
		return
	}
	if newest := v.roots[len(v.roots)-1]; last.Version < newest.Version {
		in.behind(file, "it ends with root %d, and the loose files with root %d", last.Version, newest.Version)
	} else if v.Repo != nil && bytes.Equal(b.Timestamp, v.Timestamp.Raw) && bytes.Equal(b.Snapshot, v.Snapshot.Raw) && bytes.Equal(b.Targets, v.Targets.Raw) {
		return
	}
	packed, err := trust.Refresh(ctx, trust.RolesIn(b), in.trustFrom(last.Raw))
	switch {
	case err != nil:
		in.failed(file, err)
	case v.Repo == nil:
		v.Repo = packed
	case packed.Timestamp.Version > v.Timestamp.Version:
		in.behind(in.Repo.Timestamp(), "it is version %d, and the bundle has version %d", v.Timestamp.Version, packed.Timestamp.Version)
		in.checkStale(in.Repo.Timestamp(), v.Repo)
		in.expect(ctx, in.Repo.Role(metadata.SNAPSHOT, packed.Snapshot.Version), b.Snapshot)
		in.expect(ctx, in.Repo.Role(metadata.TARGETS, packed.Targets.Version), b.Targets)
		v.Repo = packed
	case packed.Timestamp.Version < v.Timestamp.Version:
		in.behind(file, "it has timestamp %d, and the loose one is version %d", packed.Timestamp.Version, v.Timestamp.Version)
		in.checkStale(file, packed)
	case !bytes.Equal(b.Timestamp, v.Timestamp.Raw):
		in.differs(in.Repo.Timestamp())
	}
}

func (in *inspector) differs(loose string) {
	in.Damage(finding.Altered, loose, finding.ReindexOf(in.Repo), "it differs from its copy in %s", in.Repo.Bundle())
}

// expect checks a loose file against verified bytes.
func (in *inspector) expect(ctx context.Context, path string, want []byte) {
	if got, err := in.read(ctx, path, int64(len(want))); err != nil {
		in.failed(path, err)
	} else if !bytes.Equal(got, want) {
		in.Damage(finding.Altered, path, finding.ReindexOf(in.Repo), "it is not the file that was signed")
	}
}

// checkStale reports a copy that is so far behind that its readers refuse it.
func (in *inspector) checkStale(file string, stale *trust.Repo) {
	if in.At.After(stale.Expires()) {
		in.Add(finding.Finding{Severity: finding.Expiry, Kind: finding.Expired, File: file, Repair: finding.ReindexOf(in.Repo),
			Message: "it is behind, and expired at " + utc(stale.Expires())})
	}
}

// checkBundledRoots returns the root that ends the chain for the bundle's readers, or nil if that is none of the chain.
func (in *inspector) checkBundledRoots(ctx context.Context, v *verifiedRepo, b *bundle.Bundle) (last *role.Role[role.Root]) {
	first, version := v.roots[0].Version, int64(0)
	for _, raw := range b.Roots {
		var root *role.Role[role.Root]
		var err error
		// The top-level chain starts with the given root, which is no file of the channel.
		i := slices.IndexFunc(v.roots, func(r *role.Role[role.Root]) bool { return bytes.Equal(r.Raw, raw) })
		if i > 0 || i == 0 && in.Repo != layout.Top {
			root = v.roots[i]
		} else if root, err = role.Decode[role.Root](raw); err == nil {
			err = in.checkOtherRoot(ctx, v, root)
		}
		if err == nil && root.Version <= version {
			err = fmt.Errorf("root %d follows root %d", root.Version, version)
		}
		if err != nil {
			in.failed(in.Repo.Bundle(), err)
			return nil
		}
		version = root.Version
	}
	if version < first {
		in.failed(in.Repo.Bundle(), fmt.Errorf("it ends with root %d, which is older than the trusted root %d", version, first))
		return nil
	}
	return v.roots[version-first]
}

// checkOtherRoot judges a bundled root whose bytes are not those of the verified chain.
func (in *inspector) checkOtherRoot(ctx context.Context, v *verifiedRepo, root *role.Role[role.Root]) error {
	first, newest := v.roots[0].Version, v.roots[len(v.roots)-1].Version
	if root.Repo != v.roots[0].Repo {
		return fmt.Errorf("its root %d belongs to %.150q", root.Version, root.Repo)
	}
	if root.Version > newest {
		next := in.Repo.Role(metadata.ROOT, newest+1)
		return fmt.Errorf("the chain does not reach its root %d; %s is missing or invalid, or the anchor is outdated", root.Version, next)
	}
	if root.Version <= first && in.Repo != layout.Top {
		return fmt.Errorf("its root %d is not the anchor", root.Version)
	}
	if err := trust.Signs(root, root); err != nil {
		return fmt.Errorf("its root %d is refused: %w", root.Version, err)
	}
	// A loose root that is invalid has a finding of its own.
	if loose, err := in.readRoot(ctx, root.Version); err == nil && !bytes.Equal(loose.Raw, root.Raw) {
		in.differs(in.Repo.Role(metadata.ROOT, root.Version))
	}
	return nil
}
