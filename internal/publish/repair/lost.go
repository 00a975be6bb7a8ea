package repair

import (
	"context"
	"crypto/sha256"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// The ledger holds hashes of shards, not the shards. This file looks for a lost
// one among whatever records there are, and knows it by its hash.

// restoreShards checks a package's shards and sources, and rebuilds those that
// it can from each other and from the offered records.
func (run *repairRun) restoreShards(ctx context.Context, tx *txn.Tx, row *ledger.Repo, offered map[string]shard.Shard) error {
	name, _ := row.Path.PackageName()
	complete := true
	for _, entry := range row.Shards {
		found, err := run.restoreEntry(ctx, tx, entry, offered[entry.Subdir])
		if err != nil {
			return err
		}
		complete = complete && found
	}
	tx.Record(func(*ledger.Commit) {
		if run.lost[name] = true; complete {
			delete(run.lost, name)
		}
	})
	return nil
}

func (run *repairRun) restoreEntry(ctx context.Context, tx *txn.Tx, entry ledger.Shard, offered shard.Shard) (complete bool, err error) {
	shardPath, sourcePath := layout.Shard(entry.Subdir, entry.File.SHA256), layout.Source(entry.Subdir, entry.Source.SHA256)
	lost := map[string]ledger.Blob{}
	for path, file := range map[string]ledger.Blob{shardPath: entry.File, sourcePath: entry.Source} {
		if file.IsZero() {
			continue
		}
		if _, err := tx.Tree.ReadBlob(ctx, path, file); txn.IsDamage(err) {
			lost[path] = file
		} else if err != nil {
			return false, err
		}
	}
	if len(lost) == 0 {
		return true, nil
	}
	digests := map[string][32]byte{shardPath: entry.ShardDigest(), sourcePath: entry.SourceDigest}
	for _, candidate := range guessShards(ctx, tx, entry, offered) {
		encoded := candidate.Marshal()
		for path, want := range lost {
			if sha256.Sum256(encoded) != digests[path] {
				continue
			}
			if data, file := release.Compressed(encoded); file == want {
				delete(lost, path)
				err = errors.Join(err, run.restore(ctx, tx, txn.PhaseContent, path, data))
			}
		}
	}
	return len(lost) == 0, err
}

// guessShards returns guesses at a shard and its source. A wrong one does no harm.
func guessShards(ctx context.Context, tx *txn.Tx, entry ledger.Shard, offered shard.Shard) []shard.Shard {
	guesses := []shard.Shard{offered}
	if source, err := tx.Tree.ReadSource(ctx, entry); err == nil {
		guesses = append(guesses, source)
	}
	instructions, _ := tx.Tree.Instructions(ctx, entry.Subdir, tx.Channel.Subdirs[entry.Subdir])
	if published, err := tx.Tree.ReadShard(ctx, entry); err == nil {
		// What the shard lists as removed, and the patches do not remove, was deprecated.
		patched, _ := instructions.Apply(shard.Shard{Records: offered.Records})
		deprecated := slices.DeleteFunc(slices.Clone(published.Removed), func(file string) bool { return slices.Contains(patched.Removed, file) })
		guesses = append(guesses, shard.Shard{Records: offered.Records, Removed: deprecated})
	}
	for _, guess := range guesses {
		if patched, err := instructions.Apply(guess); err == nil {
			guesses = append(guesses, patched)
		}
	}
	return guesses
}

// findLostShards tries the operator's input, then the tree's own repodata.json.
func (run *repairRun) findLostShards(ctx context.Context, from []*ingest.Batch) error {
	offer := func(packages []ingest.Package) error { return run.offer(ctx, packages) }
	for _, batch := range from {
		if err := searchBatch(batch, run.lost, offer); err != nil {
			return err
		}
	}
	channel, err := run.Ledger.Channel(ctx)
	if err != nil {
		return err
	}
	for _, subdir := range slices.Sorted(maps.Keys(channel.Subdirs)) {
		if err := searchRepodata(ctx, run.Store, subdir, run.lost, offer); err != nil {
			return err
		}
	}
	return nil
}

// searchRepodata offers what both forms of a stored repodata.json hold, as long as any name is
// wanted. Nothing vouches for it. A file that is absent or unreadable holds nothing.
func searchRepodata(ctx context.Context, s store.Store, subdir string, wanted map[string]bool, offer func([]ingest.Package) error) error {
	for _, file := range []string{layout.Compressed(layout.Repodata(subdir)), layout.Repodata(subdir)} {
		if len(wanted) == 0 {
			return nil
		}
		err := txn.ReadStored(ctx, s, []string{path.Base(file)}, ingest.Options{Subdir: subdir, Verbatim: true},
			func(batch *ingest.Batch) error { return searchBatch(batch, wanted, offer) })
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fault.Input) {
			return err
		}
	}
	return nil
}

func searchBatch(batch *ingest.Batch, wanted map[string]bool, offer func([]ingest.Package) error) error {
	for packages, err := range batch.Chunks() {
		if err == nil {
			err = offer(slices.DeleteFunc(slices.Clone(packages), func(pkg ingest.Package) bool { return !wanted[pkg.Name] }))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (run *repairRun) offer(ctx context.Context, packages []ingest.Package) error {
	offered := map[layout.Repo]map[string]shard.Shard{}
	for _, pkg := range packages {
		offered[layout.Package(pkg.Name)] = pkg.Shards
	}
	return eachPage(ctx, run.Publisher, txn.Overruling, "rebuilding", slices.Collect(maps.Keys(offered)), func(tx *txn.Tx, row *ledger.Repo) error {
		return run.restoreShards(ctx, tx, row, offered[row.Path])
	})
}
