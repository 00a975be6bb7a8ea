package publish

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const (
	// condaIndexLimit is the largest decoded index that conda reads.
	condaIndexLimit = 128 << 20
	// bulkNames is how many changed names, if they are also most of a subdir,
	// make an import: daily and weekly files then start afresh rather than
	// repeat the whole index.
	bulkNames = 1000

	day  = 24 * time.Hour
	week = 7 * day
)

func indexTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z07:00") }

// updateIndexes writes the indexes of the subdirs that changed, and signs them in the catalog.
func (p *Publisher) updateIndexes(ctx context.Context) error {
	return p.step(ctx, normal, func(s *step) error { return s.updateIndexes(ctx) })
}

func (s *step) updateIndexes(ctx context.Context) error {
	items, err := s.takeTasks(ctx, ledger.UpdateIndexes, allTasks)
	if err != nil {
		return err
	}
	changes := map[string]map[string]ledger.Blob{}
	for name, state := range s.channel.Subdirs {
		if state.Stale || state.Index.IsZero() || state.BaseURL != layout.ArchiveBaseURL(s.config.BaseURL, name) {
			changes[name] = map[string]ledger.Blob{}
		}
	}
	for _, item := range items {
		if changes[item.Subdir] == nil {
			changes[item.Subdir] = map[string]ledger.Blob{}
		}
		changes[item.Subdir][item.Name] = item.File
	}
	if len(changes) == 0 {
		return nil
	}
	catalog, targets, err := s.loadCatalog(ctx)
	if err != nil {
		return err
	}
	for _, subdir := range slices.Sorted(maps.Keys(changes)) {
		if err := s.updateIndex(ctx, subdir, changes[subdir], targets); err != nil {
			return err
		}
	}
	return s.signRelease(ctx, catalog, targets)
}

// loadCatalog returns the catalog and its targets; for a new channel, empty ones.
func (s *step) loadCatalog(ctx context.Context) (*repo, map[string]subrepo.Target, error) {
	if s.channel.Revision == 0 {
		return s.newRepo(layout.Catalog), map[string]subrepo.Target{}, nil
	}
	catalog, err := s.loadRepo(ctx, layout.Catalog)
	if err != nil {
		return nil, nil, err
	}
	targets, err := targetsIn(catalog.Targets.Data)
	return catalog, targets, err
}

func (s *step) updateIndex(ctx context.Context, subdir string, changes map[string]ledger.Blob, targets map[string]subrepo.Target) error {
	state := s.channel.Subdirs[subdir]
	old, err := s.publishedIndex(ctx, subdir)
	if isDamage(err) {
		old, err = s.indexFromLedger(ctx, subdir)
	}
	if err != nil {
		return err
	}
	// created_at must rise even when the clock does not.
	state.CreatedAt = later(s.now.Truncate(time.Millisecond), state.CreatedAt.Add(time.Millisecond))
	state.BaseURL, state.Stale = layout.ArchiveBaseURL(s.config.BaseURL, subdir), false
	update := shard.Index{Info: indexInfo(subdir, state)}
	names := slices.Sorted(maps.Keys(changes))
	for _, name := range names {
		update.Shards = append(update.Shards, shard.Entry{Name: name, SHA256: changes[name].SHA256, Gone: changes[name].IsZero()})
	}
	index := old.Apply(update)
	state.ChangesSince = later(state.ChangesSince, state.CreatedAt.Add(-week))
	if state.Index.IsZero() && len(names) == 0 || len(names) > max(bulkNames, len(index.Shards)/2) {
		state.ChangesSince, names = state.CreatedAt, nil
	}
	s.commit.Changed[subdir] = names

	encoded := index.Marshal()
	if len(encoded) > condaIndexLimit*3/4 {
		s.warnf("the index of %s is %d MiB decoded, and conda refuses one over 128 MiB", subdir, len(encoded)>>20)
	}
	digest := sha256.Sum256(encoded)
	s.writeIndexFile(layout.Index(subdir), &state.Index, encoded)
	targets[layout.Index(subdir)], err = targetOf(state.Index, role.IndexCustom{CreatedAt: index.Info.CreatedAt, Digest: hex.EncodeToString(digest[:])})
	if err != nil {
		return err
	}
	delete(targets, layout.PatchTarget(subdir))
	if !state.Patch.IsZero() {
		targets[layout.PatchTarget(subdir)] = plainTarget(state.Patch)
	}
	return s.writeUpdates(ctx, index, names, targets)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func indexInfo(subdir string, state *ledger.Subdir) shard.Info {
	return shard.Info{Subdir: subdir, BaseURL: state.BaseURL, ShardsBaseURL: "./shards/", CreatedAt: indexTime(state.CreatedAt), Extra: state.Extra}
}

// publishedIndex returns the subdir's current index, which is empty if it has none yet.
func (s *step) publishedIndex(ctx context.Context, subdir string) (shard.Index, error) {
	file := s.channel.Subdirs[subdir].Index
	if file.IsZero() {
		return shard.Index{}, nil
	}
	data, err := s.readBlob(ctx, layout.Hashed(layout.Index(subdir), file.SHA256), file)
	if err != nil {
		return shard.Index{}, err
	}
	return shard.DecodeIndex(data)
}

// indexFromLedger is the slow way to the same entries.
func (s *step) indexFromLedger(ctx context.Context, subdir string) (index shard.Index, err error) {
	err = s.ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		if file := row.Shard(subdir).File; !file.IsZero() {
			name, _ := row.Path.PackageName()
			index.Shards = append(index.Shards, shard.Entry{Name: name, SHA256: file.SHA256})
		}
		return nil
	})
	slices.SortFunc(index.Shards, func(a, b shard.Entry) int { return strings.Compare(a.Name, b.Name) })
	return index, err
}

// writeUpdates writes the daily and weekly files that lead to index.
func (s *step) writeUpdates(ctx context.Context, index shard.Index, justChanged []string, targets map[string]subrepo.Target) error {
	subdir := index.Info.Subdir
	state := s.channel.Subdirs[subdir]
	changed, err := s.ledger.ChangedNames(ctx, subdir)
	if err != nil {
		return err
	}
	for _, name := range justChanged {
		changed[name] = state.CreatedAt
	}
	names := slices.Sorted(maps.Keys(changed))
	for _, period := range []struct {
		target string
		file   *ledger.Blob
		length time.Duration
	}{{layout.DailyIndex(subdir), &state.Daily, day}, {layout.WeeklyIndex(subdir), &state.Weekly, week}} {
		since := later(state.ChangesSince, state.CreatedAt.Add(-period.length))
		update := shard.Index{Info: index.Info}
		for _, name := range names {
			if changed[name].After(since) {
				update.Shards = append(update.Shards, entryFor(index, name))
			}
		}
		s.writeIndexFile(period.target, period.file, update.Marshal())
		if targets[period.target], err = targetOf(*period.file, role.UpdateCustom{Since: indexTime(since)}); err != nil {
			return err
		}
	}
	return nil
}

func entryFor(index shard.Index, name string) shard.Entry {
	i, found := slices.BinarySearchFunc(index.Shards, name, func(e shard.Entry, name string) int { return strings.Compare(e.Name, name) })
	if !found {
		return shard.Entry{Name: name, Gone: true}
	}
	return index.Shards[i]
}

// writeIndexFile writes the catalog's copy of an index, and the one that stock clients read.
func (s *step) writeIndexFile(target string, current *ledger.Blob, encoded []byte) {
	data := zst.CompressTightly(encoded)
	file := ledger.BlobOf(data)
	s.replaceCatalogFile(target, *current, file, data)
	s.write(stageIndexes, target, data)
	*current = file
}

func (s *step) replaceCatalogFile(target string, old, file ledger.Blob, data []byte) {
	if !old.IsZero() {
		s.retire(layout.Catalog, layout.Hashed(target, old.SHA256))
	}
	if !file.IsZero() {
		s.write(stageContent, layout.Hashed(target, file.SHA256), data)
	}
}
