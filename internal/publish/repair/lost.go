package publish

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// The ledger holds hashes of shards, not the shards. This file looks for a lost
// one among whatever records there are, and knows it by its hash.

// restoreShards checks a package's shards and sources, and rebuilds those that
// it can from each other and from the offered records.
func (run *repairRun) restoreShards(ctx context.Context, s *step, row *ledger.Repo, offered map[string]shard.Shard) error {
	name, _ := row.Path.PackageName()
	complete := true
	for _, entry := range row.Shards {
		found, err := run.restoreEntry(ctx, s, entry, offered[entry.Subdir])
		if err != nil {
			return err
		}
		complete = complete && found
	}
	s.record(func(*ledger.Commit) {
		if run.lost[name] = true; complete {
			delete(run.lost, name)
		}
	})
	return nil
}

func (run *repairRun) restoreEntry(ctx context.Context, s *step, entry ledger.Shard, offered shard.Shard) (complete bool, err error) {
	shardPath, sourcePath := layout.Shard(entry.Subdir, entry.File.SHA256), layout.Source(entry.Subdir, entry.Source.SHA256)
	lost := map[string]ledger.Blob{}
	for path, file := range map[string]ledger.Blob{shardPath: entry.File, sourcePath: entry.Source} {
		if file.IsZero() {
			continue
		}
		if _, err := s.readBlob(ctx, path, file); isDamage(err) {
			lost[path] = file
		} else if err != nil {
			return false, err
		}
	}
	if len(lost) == 0 {
		return true, nil
	}
	digests := map[string][32]byte{shardPath: shardDigest(entry), sourcePath: entry.SourceDigest}
	for _, candidate := range s.candidates(ctx, entry, offered) {
		encoded := candidate.Marshal()
		for path, want := range lost {
			if sha256.Sum256(encoded) != digests[path] {
				continue
			}
			if data, file := compressed(encoded); file == want {
				delete(lost, path)
				err = errors.Join(err, run.restore(ctx, s, stageContent, path, data))
			}
		}
	}
	return len(lost) == 0, err
}

// candidates returns guesses at a shard and its source. A wrong one does no harm.
func (s *step) candidates(ctx context.Context, entry ledger.Shard, offered shard.Shard) []shard.Shard {
	guesses := []shard.Shard{offered}
	if source, err := s.readSource(ctx, entry); err == nil {
		guesses = append(guesses, source)
	}
	instructions, _ := s.instructions(ctx, entry.Subdir)
	if published, err := s.readShard(ctx, entry); err == nil {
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
func (run *repairRun) findLostShards(ctx context.Context, from *ingest.Batch) error {
	if from != nil {
		if err := run.offer(ctx, from); err != nil {
			return err
		}
	}
	channel, err := run.ledger.Channel(ctx)
	if err != nil {
		return err
	}
	for _, subdir := range slices.Sorted(maps.Keys(channel.Subdirs)) {
		for _, file := range []string{layout.Compressed(layout.Repodata(subdir)), layout.Repodata(subdir)} {
			if len(run.lost) == 0 {
				return nil
			}
			if err := run.offerStored(ctx, subdir, file); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fault.Input) {
				return err
			}
		}
	}
	return nil
}

func (run *repairRun) offerStored(ctx context.Context, subdir, file string) error {
	stored, err := run.store.Open(ctx, file)
	if err != nil {
		return err
	}
	defer stored.Close()
	dir, err := os.MkdirTemp("", "tufshard-reindex-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	local, err := os.Create(filepath.Join(dir, path.Base(file)))
	if err != nil {
		return err
	}
	_, err = io.Copy(local, stored)
	if err = errors.Join(err, local.Close()); err != nil {
		return err
	}
	batch, err := ingest.Read(ctx, []string{local.Name()}, ingest.Options{Subdir: subdir, SkipInvalid: true})
	if err != nil {
		return err
	}
	defer batch.Close()
	return run.offer(ctx, batch)
}

func (run *repairRun) offer(ctx context.Context, batch *ingest.Batch) error {
	for packages, err := range batch.Chunks() {
		if err != nil {
			return err
		}
		offered := map[layout.Repo]map[string]shard.Shard{}
		for _, pkg := range packages {
			if run.lost[pkg.Name] {
				offered[layout.Package(pkg.Name)] = pkg.Shards
			}
		}
		err := run.eachPage(ctx, overruling, "rebuilding", slices.Collect(maps.Keys(offered)), func(s *step, row *ledger.Repo) error {
			return run.restoreShards(ctx, s, row, offered[row.Path])
		})
		if err != nil {
			return err
		}
	}
	return nil
}
