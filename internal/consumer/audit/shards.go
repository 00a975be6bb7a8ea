package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxShardFile is the longest shard that a client takes.
const maxShardFile = 64 << 20

// checkShards checks a package's targets. It returns its archives if the audit has a use for them.
func (l *look) checkShards(ctx context.Context, v *view, p *packageRepo) (archives []archive) {
	targets := v.Targets.Signed.Targets
	if v.Targets.Signed.Delegations != nil {
		l.signedWrongly(v.targetsFile(), "it delegates, which no sub-repo does")
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		subdir, _, _ := strings.Cut(name, "/")
		switch legal := layout.CheckSubdir(subdir) == nil; {
		case legal && name == layout.ShardTarget(subdir):
			archives = append(archives, l.checkShard(ctx, v, p, subdir)...)
		case !legal || name != layout.SourceTarget(subdir):
			l.unknownTarget(v.targetsFile(), name)
		case targets[layout.ShardTarget(subdir)] == nil:
			l.signedWrongly(v.targetsFile(), "it has a source but no shard for %s", subdir)
		}
	}
	return archives
}

func (l *look) checkShard(ctx context.Context, v *view, p *packageRepo, subdir string) (archives []archive) {
	target, sourceTarget := v.Targets.Signed.Targets[layout.ShardTarget(subdir)], v.Targets.Signed.Targets[layout.SourceTarget(subdir)]
	b, ok := l.blobOf(v.targetsFile(), layout.ShardTarget(subdir), target, maxShardFile)
	if !ok {
		return nil
	}
	p.shards = append(p.shards, shardRef{strings.Clone(subdir), b.sum})
	// The ledger keeps no records, so reindex needs some other copy of them.
	fromInput := reindexOf(l.repo) + " --from INPUT"
	var sourceBlob blob
	var sourceFile []byte
	if sourceTarget != nil {
		if sourceBlob, ok = l.blobOf(v.targetsFile(), layout.SourceTarget(subdir), sourceTarget, maxShardFile); ok {
			sourceFile = l.fetch(ctx, sourceBlob, fromInput)
		}
	}
	repair := fromInput
	if sourceFile != nil || l.tallies.needed(subdir) {
		repair = reindexOf(l.repo)
	}
	file := l.fetch(ctx, b, repair)
	l.decoding(func() {
		published, source := l.decodeShard(b, file), l.decodeShard(sourceBlob, sourceFile)
		if sourceTarget == nil {
			source = published
		}
		if published != nil {
			p.records += len(published.Records)
			l.tallies.add(shardRef{subdir, b.sum}, *published)
			if custom, err := role.CustomOf[role.ShardCustom](target); err != nil || !slices.Equal(custom.Depends, published.DependencyNames()) {
				l.signedWrongly(v.targetsFile(), "the dependencies that it lists are not those of %s", b.path)
			}
		}
		if published != nil && source != nil {
			l.checkDerivation(subdir, b, *published, *source)
		}
		if l.Archives || l.seen != nil {
			archives = archivesOf(subdir, published, source)
		}
	})
	return archives
}

// decodeShard returns nil if the file is nil or of no use.
func (l *look) decodeShard(b blob, file []byte) *shard.Shard {
	if file == nil {
		return nil
	}
	s, err := shard.Decode(file)
	if err != nil {
		l.signedWrongly(b.path, "%v", err)
		return nil
	}
	name := packageOf(l.repo)
	if i := slices.IndexFunc(s.Records, func(r shard.Record) bool { return r.Name() != name }); i >= 0 {
		l.signedWrongly(b.path, "it holds %q, a record of %s", s.Records[i].FileName(), s.Records[i].Name())
	}
	return &s
}

// checkDerivation checks that a shard is its source with the patches and deprecations applied.
func (l *look) checkDerivation(subdir string, b blob, published, source shard.Shard) {
	signed := l.catalog.subdirs[subdir]
	var instructions *patch.Instructions
	if !l.owned {
		if !l.catalog.verified || signed != nil && signed.patchLost {
			l.skipped = true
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
	if !l.owned && (signed == nil || signed.index == nil || entryOf(signed.index, packageOf(l.repo)) != b.sum) {
		l.behind(b.path, "%s; it is newer than the catalog, so its patches may be too", message)
		return
	}
	l.signedWrongly(b.path, "%s", message)
}
