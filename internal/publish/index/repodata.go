package index

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// UpdateRepodata brings each repodata.json and run_exports.json up to its subdir's index,
// and then channeldata.json. It signs
// and commits nothing, so it may run beside other work. It calls giveWay between
// shards, which may wait while more urgent work has the cores.
func UpdateRepodata(ctx context.Context, p *txn.Publisher, giveWay func()) error {
	tx, err := p.Read(ctx)
	if err != nil {
		return err
	}
	changed := false
	for _, subdir := range slices.Sorted(maps.Keys(tx.Channel.Subdirs)) {
		state, err := p.Ledger.Repodata(ctx, subdir)
		index := tx.Channel.Subdirs[subdir]
		switch {
		case err != nil:
		case !p.Config.RepodataJSON && !state.Claimed.IsZero():
			err = deleteRepodata(ctx, p, subdir)
		case p.Config.RepodataJSON && !index.Index.IsZero() && !state.Written.Equal(index.CreatedAt):
			if err = tx.UnlessOvertaken(ctx, tx.CheckTree(ctx)); err == nil || errors.Is(err, ledger.ErrStale) {
				changed, err = true, refreshRepodata(ctx, tx, subdir, giveWay)
			}
		}
		if err != nil && !errors.Is(err, ledger.ErrStale) {
			return err
		}
	}
	return updateChanneldata(ctx, tx, changed)
}

// DeleteUnbuildableRepodata takes away what may be a thief's, where a lost shard keeps it from being replaced.
func DeleteUnbuildableRepodata(ctx context.Context, p *txn.Publisher) error {
	tx, err := p.Read(ctx)
	if err != nil || !p.Config.RepodataJSON {
		return err
	}
	for subdir := range tx.Channel.Subdirs {
		if err = WriteRepodata(ctx, tx, subdir, always); txn.IsDamage(err) {
			p.Warnf("%s is deleted until the lost records are given again or removed", layout.Repodata(subdir))
			err = deleteRepodata(ctx, p, subdir)
		}
		if err != nil {
			return err
		}
	}
	if p.Config.ChanneldataJSON {
		if _, err = WriteChanneldata(ctx, tx); txn.IsDamage(err) {
			p.Warnf("%s is deleted until the lost records are given again or removed", layout.Channeldata)
			return deleteChanneldata(ctx, p)
		}
	}
	return err
}

func deleteRepodata(ctx context.Context, p *txn.Publisher, subdir string) error {
	if err := p.Store.Delete(ctx, repodata.Paths(subdir)); err != nil {
		return err
	}
	return p.Ledger.ForgetRepodata(ctx, subdir)
}

// Needed says whether a file of the tree is to be replaced by a local one.
type Needed func(path, local string) (bool, error)

func always(_, _ string) (bool, error) { return true, nil }

// WriteRepodata builds a subdir's files from every shard, and stores those that are needed.
func WriteRepodata(ctx context.Context, tx *txn.Tx, subdir string, needed Needed) error {
	return writeRepodata(ctx, tx, subdir, repodata.Earlier{}, func() {}, needed)
}

// refreshRepodata takes what has not changed from the stored files.
func refreshRepodata(ctx context.Context, tx *txn.Tx, subdir string, giveWay func()) error {
	earlier, err := previous(ctx, tx, subdir)
	if err != nil {
		return err
	}
	return writeRepodata(ctx, tx, subdir, earlier, giveWay, func(path, local string) (bool, error) {
		if earlier.Contents != nil || path != layout.RunExports(subdir) {
			return true, nil
		}
		stored, differs, err := tx.Tree.Compare(ctx, path, local)
		if stored && differs {
			tx.Warnf("a %s that this ledger does not know is replaced by one from the records", path)
		}
		return true, err
	})
}

func writeRepodata(ctx context.Context, tx *txn.Tx, subdir string, earlier repodata.Earlier, giveWay func(), needed Needed) error {
	createdAt := tx.Channel.Subdirs[subdir].CreatedAt
	// Invariant 4: the claim guards the write, and fails once a newer index has been claimed.
	claim := func(ctx context.Context) error { return tx.Ledger.ClaimRepodata(ctx, subdir, createdAt) }
	if err := claim(ctx); err != nil {
		return err
	}
	dir, remove, err := store.TempDir(ctx, tx.Store)
	if err != nil {
		return err
	}
	defer remove()
	built, err := buildRepodata(ctx, tx, subdir, dir, earlier, giveWay)
	if err != nil {
		return err
	}
	defer built.Remove()
	var files []store.File
	for _, path := range repodata.Paths(subdir) {
		if write, err := needed(path, built.Local(path)); err != nil {
			return err
		} else if write {
			files = append(files, store.File{Path: path, Source: built.Local(path), Link: true, Replace: true})
		}
	}
	if err := tx.Store.Write(ctx, [][]store.File{files}, claim); err != nil {
		return err
	}
	return tx.Ledger.RepodataWritten(ctx, subdir, createdAt, built.Contents)
}

func buildRepodata(ctx context.Context, tx *txn.Tx, subdir, tempDir string, earlier repodata.Earlier, giveWay func()) (repodata.Files, error) {
	index, err := Published(ctx, tx, subdir)
	if err != nil {
		return repodata.Files{}, err
	}
	done := 0
	read := func(ctx context.Context, entry shard.Entry) (shard.Shard, error) {
		return readIndexed(ctx, tx, subdir, entry)
	}
	owned, err := ownedNames(ctx, tx)
	if err != nil {
		return repodata.Files{}, err
	}
	return repodata.Build(ctx, index, repodata.Join{
		TempDir: tempDir, Read: read, Owned: owned,
		Lost: func(name, file, holder string) {
			tx.Warnf("%s/%s of %s is named like a file of %s, and is left out of repodata.json; remove it", subdir, file, name, holder)
		},
		Next: func() {
			if done++; done < len(index.Shards) {
				giveWay()
			}
			tx.Progress("writing "+layout.Repodata(subdir), done, len(index.Shards))
		},
	}, earlier)
}

func ownedNames(ctx context.Context, tx *txn.Tx) (names []string, err error) {
	top, err := tx.LoadRepo(ctx, layout.Top)
	if err != nil {
		return nil, err
	}
	anchors, err := txn.TargetsIn(top.Targets.Data)
	for target := range anchors {
		path, _ := layout.RepoOfAnchor(target)
		name, _ := path.PackageName()
		names = append(names, name)
	}
	slices.Sort(names)
	return names, err
}

func readIndexed(ctx context.Context, tx *txn.Tx, subdir string, entry shard.Entry) (shard.Shard, error) {
	path := layout.Shard(subdir, entry.SHA256)
	data, err := tx.Tree.ReadUpTo(ctx, path, shard.MaxSize)
	if err != nil {
		return shard.Shard{}, err
	}
	if sha256.Sum256(data) != entry.SHA256 {
		return shard.Shard{}, fault.Verification.Errorf("%s, the shard of %s, is %w; repair the tree with 'tufshard reindex'", path, entry.Name, txn.ErrDamaged)
	}
	return shard.Decode(data)
}
