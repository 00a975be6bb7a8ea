package audit

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// catalog is the catalog with the files that it signs.
type catalog struct {
	summary
	// verifiedRepo is nil if the chain broke.
	*verifiedRepo
	anchor  anchor
	subdirs map[string]*signedSubdir
}

type signedSubdir struct {
	file blob
	// index is nil if it is of no use.
	index *shard.Index
	// weekly has the names that have changed of late, also those that have left.
	weekly    shard.Index
	patch     *patch.Instructions
	patchSum  [32]byte
	patchLost bool
}

// indexFiles are the catalog's targets that stock clients read under their plain names.
func indexFiles(subdir string) [3]string {
	return [3]string{layout.Index(subdir), layout.DailyIndex(subdir), layout.WeeklyIndex(subdir)}
}

func (a *auditor) readCatalog(ctx context.Context) {
	in, c := a.inspect(layout.Catalog), &catalog{subdirs: map[string]*signedSubdir{}}
	var listed bool
	if c.anchor, listed = a.top.anchors[layout.Catalog]; listed {
		c.verifiedRepo = in.readSubrepo(ctx, c.anchor)
	}
	if c.verifiedRepo != nil {
		for name := range c.Targets.Signed.Targets {
			subdir, _, _ := strings.Cut(name, "/")
			files := indexFiles(subdir)
			if layout.CheckSubdir(subdir) != nil || !slices.Contains(files[:], name) && name != layout.PatchTarget(subdir) {
				in.unknownTarget(c.targetsFile(), name)
			} else {
				c.subdirs[subdir] = &signedSubdir{}
			}
		}
		_ = parallel.Each(ctx, a.workers, slices.Collect(maps.Keys(c.subdirs)), func(ctx context.Context, _ int, subdir string) error {
			in.readSignedSubdir(ctx, c.verifiedRepo, subdir, c.subdirs[subdir])
			return nil // failures are findings
		})
	}
	if a.catalog = c; c.verifiedRepo != nil {
		in.checkLaterFiles(ctx, c.verifiedRepo)
	}
	c.summary = in.summarize(c.verifiedRepo)
}

func (in *inspector) readSignedSubdir(ctx context.Context, v *verifiedRepo, subdir string, s *signedSubdir) {
	for i, name := range indexFiles(subdir) {
		target := v.Targets.Signed.Targets[name]
		if target == nil {
			in.signedWrongly(v.targetsFile(), "it lacks %s", name)
			continue
		}
		b, ok := in.blobOf(v.targetsFile(), name, target, record.MaxIndexSize)
		if !ok {
			continue
		}
		file := in.fetch(ctx, b, finding.Reindex)
		if i == 0 {
			s.file = b
		}
		if file == nil {
			continue
		}
		index, err := shard.DecodeIndex(file)
		if err == nil && i == 0 {
			s.index, err = &index, checkFullIndex(subdir, index, target)
		} else if err == nil && s.index != nil {
			s.weekly, err = index, checkUpdate(s.index, index, target)
		}
		if err != nil {
			in.signedWrongly(b.path, "%v", err)
		}
	}
	if target := v.Targets.Signed.Targets[layout.PatchTarget(subdir)]; target != nil {
		in.readPatch(ctx, v, subdir, target, s)
	}
}

// checkFullIndex asks more than package channel does: stock clients follow
// shards_base_url, and updates are chosen by created_at.
func checkFullIndex(subdir string, index shard.Index, target *metadata.TargetFiles) error {
	custom, err := role.CustomOf[role.IndexCustom](target)
	digest := sha256.Sum256(index.Marshal())
	switch {
	case err != nil:
		return err
	case custom.Digest != hex.EncodeToString(digest[:]) || custom.CreatedAt != index.Info.CreatedAt:
		return errors.New("it does not have the digest and created_at that the catalog signs for it")
	case index.Info.Subdir != subdir || index.Info.ShardsBaseURL != "./shards/":
		return fmt.Errorf("it is for the subdir %q, with shards at %q", index.Info.Subdir, index.Info.ShardsBaseURL)
	case slices.ContainsFunc(index.Shards, func(e shard.Entry) bool { return e.Gone }):
		return errors.New("it lists a name without a shard")
	}
	return nil
}

// checkUpdate checks that a daily or weekly file says nothing but what the index does.
func checkUpdate(index *shard.Index, update shard.Index, target *metadata.TargetFiles) error {
	custom, err := role.CustomOf[role.UpdateCustom](target)
	if err == nil {
		_, err = time.Parse(time.RFC3339, custom.Since)
	}
	if err != nil {
		return err
	}
	if !reflect.DeepEqual(update.Info, index.Info) {
		return errors.New("its info is not that of the index")
	}
	for _, entry := range update.Shards {
		if repodata.Entry(*index, entry.Name).SHA256 != entry.SHA256 {
			return fmt.Errorf("its entry for %s is not that of the index", entry.Name)
		}
	}
	return nil
}

func (in *inspector) readPatch(ctx context.Context, v *verifiedRepo, subdir string, target *metadata.TargetFiles, s *signedSubdir) {
	s.patchLost = true
	b, ok := in.blobOf(v.targetsFile(), layout.PatchTarget(subdir), target, patch.MaxSize)
	if !ok {
		return
	}
	// Instructions can be large enough for a second download to hurt.
	if earlier := in.catalog.subdirs[subdir]; earlier != nil && earlier.patchSum == b.sum {
		s.patch, s.patchSum, s.patchLost = earlier.patch, b.sum, false
		return
	}
	if file := in.fetch(ctx, b, finding.PatchAgain(subdir)); file != nil {
		var err error
		if s.patch, err = patch.Parse(file); err != nil {
			in.signedWrongly(b.path, "%v", err)
			return
		}
		s.patchSum, s.patchLost = b.sum, false
	}
}
