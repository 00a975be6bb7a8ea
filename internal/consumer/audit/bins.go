package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const (
	maxBinBits         = 16
	maxDescriptionSize = 1 << 20
)

// bin is what is kept of a verified bin.
type bin struct {
	name string
	role.Header
	sum         [32]byte
	anchors     map[layout.Repo]anchor
	description *role.Description
	// sound is set if there was nothing to report, so that it need not be read again.
	sound bool
}

func (b *bin) file() string { return layout.Top.Role(b.name, b.Version) }

// succinct returns the delegation to the bins, if it is a usable one.
func (v *verifiedRepo) succinct() *metadata.SuccinctRoles {
	d := v.Targets.Signed.Delegations
	if d == nil || d.Roles != nil || d.SuccinctRoles == nil || d.SuccinctRoles.BitLength < 1 || d.SuccinctRoles.BitLength > maxBinBits {
		return nil
	}
	return d.SuccinctRoles
}

func (in *inspector) readBins(ctx context.Context, top, previous *topRepo) {
	if top.succinct() == nil {
		in.Damage(finding.Inconsistent, top.targetsFile(), finding.Revoke(metadata.TARGETS), "it does not delegate to between 2 and %d bins", 1<<maxBinBits)
		return
	}
	sameKeys := previous.verifiedRepo != nil && bytes.Equal(previous.Targets.Raw, top.Targets.Raw)
	bins := checkEach(ctx, in.workers, in.binsToRead(top), func(name string) *bin {
		old, listed := previous.bins[name], top.Snapshot.Signed.Meta[name+".json"]
		if sameKeys && old != nil && old.sound && listed != nil && listed.Version == old.Version {
			return old
		}
		own := in.inspect(layout.Top)
		b := own.readBin(ctx, top, name)
		for _, f := range own.Findings {
			in.Add(f)
		}
		return b
	})
	for _, b := range bins {
		if b == nil {
			continue
		}
		top.bins[b.name] = b
		maps.Copy(top.anchors, b.anchors)
		if in.checkExpiry(b.name, b.Header); b.description != nil {
			top.description = b.description
		}
	}
	for name, target := range top.Targets.Signed.Targets {
		if repo, an, ok := in.anchorOf(top.targetsFile(), name, target); ok {
			an.owned = true
			top.anchors[repo] = an
		}
	}
	if top.Lacks(layout.Catalog) {
		in.signedWrongly(top.BinFile(layout.Catalog.AnchorTarget()), "it lacks the catalog's anchor")
	}
}

func (in *inspector) binsToRead(top *topRepo) []string {
	if len(in.Packages) == 0 {
		return top.succinct().GetRoles()
	}
	names := []string{top.binFor(layout.DescriptionTarget), top.binFor(layout.Catalog.AnchorTarget())}
	for _, name := range in.Packages {
		names = append(names, top.binFor(layout.Package(name).AnchorTarget()))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// readBin returns nil if neither copy verifies.
func (in *inspector) readBin(ctx context.Context, top *topRepo, name string) *bin {
	role, err := top.Delegated(ctx, in.fetchBin, top.Targets, name)
	if err != nil {
		if !errors.Is(err, errRecorded) {
			in.Damage(finding.Inconsistent, layout.Top.Role(metadata.SNAPSHOT, top.Snapshot.Version), finding.Revoke("freshness"), "%v", err)
		}
		return nil
	}
	b := &bin{name: name, Header: role.Header, sum: sha256.Sum256(role.Raw), anchors: map[layout.Repo]anchor{}}
	for path, target := range role.Signed.Targets {
		if top.binFor(path) != name {
			in.signedWrongly(b.file(), "it lists %q, which belongs in %s", path, top.binFor(path))
		} else if path == layout.DescriptionTarget {
			b.description = in.readDescription(ctx, b.file(), target)
		} else if repo, an, ok := in.anchorOf(b.file(), path, target); ok {
			b.anchors[repo] = an
		}
	}
	if top.binFor(layout.DescriptionTarget) == name && role.Signed.Targets[layout.DescriptionTarget] == nil {
		in.signedWrongly(b.file(), "it lacks the channel's description")
	}
	b.sound = len(in.Findings) == 0
	return b
}

func (in *inspector) anchorOf(listedIn, name string, target *metadata.TargetFiles) (layout.Repo, anchor, bool) {
	repo, ok := layout.RepoOfAnchor(name)
	if !ok {
		in.unknownTarget(listedIn, name)
		return "", anchor{}, false
	}
	b, ok := in.blobOf(listedIn, name, target, trust.MaxRootSize)
	return repo, anchor{sum: b.sum, length: b.length, newest: role.NewestRootOf(target)}, ok
}

func (in *inspector) unknownTarget(role, name string) {
	in.unchecked(role, "it lists %q, which is no target of format %d", name, layout.Format)
}

func (in *inspector) readDescription(ctx context.Context, listedIn string, target *metadata.TargetFiles) *role.Description {
	if b, ok := in.blobOf(listedIn, layout.TUFDir+"/"+layout.DescriptionTarget, target, maxDescriptionSize); ok {
		if file := in.fetch(ctx, b, finding.Reindex); file != nil && target.Custom != nil && !bytes.Equal(file, *target.Custom) {
			in.signedWrongly(listedIn, "its copy of the description differs from %s", b.path)
		}
	}
	description, err := role.CustomOf[role.Description](target)
	for _, subdir := range description.Subdirs {
		err = errors.Join(err, layout.CheckSubdir(subdir))
	}
	if err == nil && description.ID != in.channelID {
		err = errors.New("it is of another channel")
	}
	if err != nil && description.Format <= layout.Format {
		in.signedWrongly(listedIn, "its description is invalid: %v", err)
		return nil
	}
	return &description
}

// fetchBin is a trust.Source that checks both copies of a bin, and succeeds if either verifies.
func (in *inspector) fetchBin(ctx context.Context, file trust.File, accept func([]byte) error) error {
	path := in.pathOf(file)
	loose, looseErr := in.read(ctx, path, file.Limit)
	if looseErr == nil {
		looseErr = accept(loose)
	}
	packed, packedErr := in.read(ctx, layout.Compressed(path), file.Limit)
	if packedErr == nil {
		packed, packedErr = zst.Decompress(packed, file.Limit)
	}
	if packedErr == nil && (looseErr != nil || !bytes.Equal(loose, packed)) {
		if packedErr = accept(packed); packedErr == nil && looseErr == nil {
			looseErr = errors.New("it differs from its compressed copy, " + layout.Compressed(path))
		}
	}
	if looseErr != nil {
		in.failed(path, looseErr)
	}
	if packedErr != nil {
		in.failed(layout.Compressed(path), packedErr)
	}
	if looseErr != nil && packedErr != nil {
		return errRecorded
	}
	return nil
}
