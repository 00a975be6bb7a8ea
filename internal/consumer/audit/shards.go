package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/tally"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// checkShards checks a package's targets. It returns its archives if the audit has a use for them.
func (in *inspector) checkShards(ctx context.Context, v *verifiedRepo, p *packageRepo) (archives []archive) {
	targets := v.Targets.Signed.Targets
	if v.Targets.Signed.Delegations != nil {
		in.signedWrongly(v.targetsFile(), "it delegates, which no sub-repo does")
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		subdir, _, _ := strings.Cut(name, "/")
		switch legal := layout.CheckSubdir(subdir) == nil; {
		case legal && name == layout.ShardTarget(subdir):
			archives = append(archives, in.checkShard(ctx, v, p, subdir)...)
		case !legal || name != layout.SourceTarget(subdir):
			in.unknownTarget(v.targetsFile(), name)
		case targets[layout.ShardTarget(subdir)] == nil:
			in.signedWrongly(v.targetsFile(), "it has a source but no shard for %s", subdir)
		}
	}
	return archives
}

func (in *inspector) checkShard(ctx context.Context, v *verifiedRepo, p *packageRepo, subdir string) (archives []archive) {
	target, sourceTarget := v.Targets.Signed.Targets[layout.ShardTarget(subdir)], v.Targets.Signed.Targets[layout.SourceTarget(subdir)]
	b, ok := in.blobOf(v.targetsFile(), layout.ShardTarget(subdir), target, record.MaxShardFile)
	if !ok {
		return nil
	}
	p.shards = append(p.shards, tally.Ref{Subdir: strings.Clone(subdir), SHA256: b.sum})
	// The ledger keeps no records, so reindex needs some other copy of them.
	fromInput := finding.ReindexOf(in.Repo) + " --from INPUT"
	var sourceBlob blob
	var sourceFile []byte
	if sourceTarget != nil {
		if sourceBlob, ok = in.blobOf(v.targetsFile(), layout.SourceTarget(subdir), sourceTarget, record.MaxShardFile); ok {
			sourceFile = in.fetch(ctx, sourceBlob, fromInput)
		}
	}
	repair := fromInput
	if sourceFile != nil || in.hasRepodata(subdir) {
		repair = finding.ReindexOf(in.Repo)
	}
	file := in.fetch(ctx, b, repair)
	in.decoding(func() {
		published, source := in.decodeShard(b, file), in.decodeShard(sourceBlob, sourceFile)
		if sourceTarget == nil {
			source = published
		}
		if published != nil {
			p.records += len(published.Records)
			in.checkInstallable(p, subdir, b, *published)
			if files := repodata.Unhashed(*published); len(files) > 0 && !in.Archives { // which names each
				in.unchecked(b.path, "these records have no sha256: %s", text.Few(files))
			}
			if in.hasRepodata(subdir) {
				in.tallies.Add(tally.Ref{Subdir: subdir, SHA256: b.sum}, *published)
			}
			if custom, err := role.CustomOf[role.ShardCustom](target); err != nil || !slices.Equal(custom.Depends, published.DependencyNames()) {
				in.signedWrongly(v.targetsFile(), "the dependencies that it lists are not those of %s", b.path)
			}
		}
		if published != nil && source != nil {
			in.checkDerivation(subdir, b, *published, *source)
		}
		if in.Archives || in.seen != nil {
			archives = archivesOf(subdir, published, source)
		}
	})
	return archives
}

// decodeShard returns nil if the file is nil or of no use.
func (in *inspector) decodeShard(b blob, file []byte) *shard.Shard {
	if file == nil {
		return nil
	}
	s, err := shard.Decode(file)
	if err != nil {
		in.signedWrongly(b.path, "%v", err)
		return nil
	}
	name := finding.PackageOf(in.Repo)
	if i := slices.IndexFunc(s.Records, func(r shard.Record) bool { return r.Name() != name }); i >= 0 {
		in.signedWrongly(b.path, "it holds %q, a record of %s", s.Records[i].FileName(), s.Records[i].Name())
	}
	return &s
}

// checkDerivation checks that a shard is its source with the patches and deprecations applied.
func (in *inspector) checkDerivation(subdir string, b blob, published, source shard.Shard) {
	signed := in.catalog.subdirs[subdir]
	var instructions *patch.Instructions
	if !in.owned {
		if !in.catalog.verified || signed != nil && signed.patchLost {
			in.skipped = true
			return
		}
		if signed != nil {
			instructions = signed.patch
		}
	}
	want, err := instructions.Apply(source)
	if err == nil && slices.EqualFunc(want.Records, published.Records, shard.Record.Equal) && slices.Equal(want.Removed, published.Removed) {
		return
	}
	message := "it is not its source with the patches and deprecations applied"
	if err != nil {
		message += fmt.Sprintf(": %v", err)
	}
	// Packages get new instructions before the catalog does.
	if !in.owned && (signed == nil || signed.index == nil || repodata.Entry(*signed.index, finding.PackageOf(in.Repo)).SHA256 != b.sum) {
		in.behind(b.path, "%s; it is newer than the catalog, so its patches may be too", message)
		return
	}
	in.signedWrongly(b.path, "%s", message)
}
