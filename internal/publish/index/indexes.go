package index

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
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/txn"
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

// UpdateIndexes writes the indexes of the subdirs that changed, and signs them in the catalog.
func UpdateIndexes(ctx context.Context, tx *txn.Tx) error {
	items, _, err := tx.TakeTasks(ctx, ledger.UpdateIndexes, txn.AllTasks)
	if err != nil {
		return err
	}
	changes := map[string]map[string]ledger.Blob{}
	for name, state := range tx.Channel.Subdirs {
		if state.Stale || state.Index.IsZero() || state.BaseURL != layout.ArchiveBaseURL(tx.Config.BaseURL, name) {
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
	catalog, targets, err := loadCatalog(ctx, tx)
	if err != nil {
		return err
	}
	for _, subdir := range slices.Sorted(maps.Keys(changes)) {
		if err := updateIndex(ctx, tx, subdir, changes[subdir], targets); err != nil {
			return err
		}
	}
	return catalog.SignRelease(ctx, targets)
}

// loadCatalog returns the catalog and its targets; for a new channel, empty ones.
func loadCatalog(ctx context.Context, tx *txn.Tx) (*txn.Repo, map[string]subrepo.Target, error) {
	if tx.Channel.Revision == 0 {
		return tx.NewRepo(layout.Catalog), map[string]subrepo.Target{}, nil
	}
	catalog, err := tx.LoadRepo(ctx, layout.Catalog)
	if err != nil {
		return nil, nil, err
	}
	targets, err := txn.TargetsIn(catalog.Targets.Data)
	return catalog, targets, err
}

func updateIndex(ctx context.Context, tx *txn.Tx, subdir string, changes map[string]ledger.Blob, targets map[string]subrepo.Target) error {
	state := tx.Channel.Subdirs[subdir]
	old, err := Published(ctx, tx, subdir)
	if txn.IsDamage(err) {
		old, err = indexFromLedger(ctx, tx, subdir)
	}
	if err != nil {
		return err
	}
	if state.Notices != nil && (state.Stale || state.Index.IsZero()) {
		tx.Write(txn.PhaseIndexes, layout.Notices, state.Notices)
	}
	// created_at must rise even when the clock does not.
	state.CreatedAt = later(tx.Now.Truncate(time.Millisecond), state.CreatedAt.Add(time.Millisecond))
	state.BaseURL, state.Stale = layout.ArchiveBaseURL(tx.Config.BaseURL, subdir), false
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
	tx.Commit.Changed[subdir] = names

	encoded := index.Marshal()
	if len(encoded) > condaIndexLimit*3/4 {
		tx.Warnf("the index of %s is %d MiB decoded, and conda refuses one over 128 MiB", subdir, len(encoded)>>20)
	}
	digest := sha256.Sum256(encoded)
	writeIndexFile(tx, layout.Index(subdir), &state.Index, encoded)
	targets[layout.Index(subdir)], err = txn.TargetOf(state.Index, role.IndexCustom{
		CreatedAt: index.Info.CreatedAt, Digest: hex.EncodeToString(digest[:]), Notices: state.Notices, RunExports: tx.Config.RepodataJSON,
	})
	if err != nil {
		return err
	}
	delete(targets, layout.PatchTarget(subdir))
	if !state.Patch.IsZero() {
		targets[layout.PatchTarget(subdir)] = txn.PlainTarget(state.Patch)
	}
	return writeUpdates(ctx, tx, index, names, targets)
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

// Published returns the subdir's current index, which is empty if it has none yet.
func Published(ctx context.Context, tx *txn.Tx, subdir string) (shard.Index, error) {
	file := tx.Channel.Subdirs[subdir].Index
	if file.IsZero() {
		return shard.Index{}, nil
	}
	data, err := tx.Tree.ReadBlob(ctx, layout.Hashed(layout.Index(subdir), file.SHA256), file)
	if err != nil {
		return shard.Index{}, err
	}
	return shard.DecodeIndex(data)
}

// indexFromLedger is the slow way to the same entries.
func indexFromLedger(ctx context.Context, tx *txn.Tx, subdir string) (index shard.Index, err error) {
	err = tx.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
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
func writeUpdates(ctx context.Context, tx *txn.Tx, index shard.Index, justChanged []string, targets map[string]subrepo.Target) error {
	subdir := index.Info.Subdir
	state := tx.Channel.Subdirs[subdir]
	changed, err := tx.Ledger.ChangedNames(ctx, subdir)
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
				update.Shards = append(update.Shards, repodata.Entry(index, name))
			}
		}
		writeIndexFile(tx, period.target, period.file, update.Marshal())
		if targets[period.target], err = txn.TargetOf(*period.file, role.UpdateCustom{Since: indexTime(since)}); err != nil {
			return err
		}
	}
	return nil
}

// writeIndexFile writes the catalog's copy of an index, and the one that stock clients read.
func writeIndexFile(tx *txn.Tx, target string, current *ledger.Blob, encoded []byte) {
	data := zst.CompressTightly(encoded)
	file := ledger.BlobOf(data)
	ReplaceCatalogFile(tx, target, *current, file, data)
	tx.Write(txn.PhaseIndexes, target, data)
	*current = file
}

// ReplaceCatalogFile writes the catalog's copy of a target, and retires the old one. Either may be zero.
func ReplaceCatalogFile(tx *txn.Tx, target string, old, file ledger.Blob, data []byte) {
	if !old.IsZero() {
		tx.Retire(layout.Catalog, layout.Hashed(target, old.SHA256))
	}
	if !file.IsZero() {
		tx.Write(txn.PhaseContent, layout.Hashed(target, file.SHA256), data)
	}
}

// Files returns a subdir's index and its updates, by target.
func Files(subdir string, state *ledger.Subdir) map[string]ledger.Blob {
	return map[string]ledger.Blob{layout.Index(subdir): state.Index, layout.DailyIndex(subdir): state.Daily, layout.WeeklyIndex(subdir): state.Weekly}
}
