package upkeep

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// This file says which files the ledger names. The same records give the same
// shard, so a retired file can come back into use.

// liveAmong returns at least those of the files that the ledger names today.
func liveAmong(ctx context.Context, tx *txn.Tx, retired []ledger.Retired) (map[string]bool, error) {
	live := map[string]bool{}
	for _, file := range channelFiles(tx) {
		live[file] = true
	}
	keepFilesOf := func(row *ledger.Repo) error {
		for _, file := range currentFiles(row) {
			live[file] = true
		}
		return nil
	}
	var paths []layout.Repo
	for _, r := range retired {
		paths = append(paths, r.Repo)
	}
	slices.Sort(paths)
	paths = slices.Compact(paths)
	rows, err := tx.Ledger.Repos(ctx, paths...)
	for _, row := range rows {
		_ = keepFilesOf(row)
	}
	if err == nil && slices.Contains(paths, "") { // found by recover, which cannot tell whose it was
		err = tx.Ledger.EachRepo(ctx, keepFilesOf)
	}
	if err != nil {
		return nil, err
	}
	bins, err := tx.Ledger.Bins(ctx, binsAmong(retired))
	if err != nil {
		return nil, err
	}
	for _, bin := range bins {
		file := layout.Top.Role(bin.Name, bin.Version)
		live[file], live[layout.Compressed(file)] = true, true
	}
	odd, err := tx.Ledger.OddFiles(ctx)
	if err != nil {
		return nil, err
	}
	return live, cmp.Or(keepListedArchives(ctx, tx, retired, odd, live), keepAttestations(ctx, tx, retired, odd, live))
}

func binsAmong(retired []ledger.Retired) (names []string) {
	for _, r := range retired {
		if role, _, ok := layout.Versioned(r.Path); ok && strings.HasPrefix(r.Path, layout.Top.Dir()+"/") {
			names = append(names, role)
		}
	}
	return names
}

// channelFiles lists the content-addressed files that the channel's state names.
func channelFiles(tx *txn.Tx) []string {
	files := []string{layout.Description(tx.Channel.Description.SHA256)}
	for subdir, state := range tx.Channel.Subdirs {
		files = append(files, txn.PatchPath(subdir, state.Patch))
		for target, file := range index.Files(subdir, state) {
			files = append(files, layout.Hashed(target, file.SHA256))
		}
	}
	return files
}

// currentFiles lists a repo's files that will one day be superseded.
func currentFiles(row *ledger.Repo) []string {
	files := []string{row.Path.Role(metadata.TARGETS, row.Targets.Version), row.Path.Role(metadata.SNAPSHOT, row.Snapshot.Version)}
	for _, entry := range row.Shards {
		files = append(files, layout.Shard(entry.Subdir, entry.File.SHA256), layout.Source(entry.Subdir, entry.Source.SHA256))
	}
	return files
}

// stillIndexed returns the shards that an index names while it lags behind the sub-repos.
func stillIndexed(ctx context.Context, tx *txn.Tx) (map[string]bool, error) {
	if tasks, err := tx.Ledger.Tasks(ctx, ledger.UpdateIndexes, 1); err != nil || len(tasks) == 0 {
		return nil, err
	}
	indexed := map[string]bool{}
	for subdir := range tx.Channel.Subdirs {
		published, err := index.Published(ctx, tx, subdir)
		if err != nil {
			return nil, err
		}
		for _, entry := range published.Shards {
			indexed[layout.Shard(subdir, entry.SHA256)] = true
		}
	}
	return indexed, nil
}

// keepListedArchives finds the archives that were removed and then published again.
func keepListedArchives(ctx context.Context, tx *txn.Tx, retired []ledger.Retired, odd map[ledger.FileKey]string, live map[string]bool) error {
	for key := range odd {
		live[layout.Archive(key.Subdir, key.FileName)] = true
	}
	read := map[ledger.Item]bool{}
	for _, r := range retired {
		subdir, file, _ := strings.Cut(r.Path, "/")
		name, ok := layout.NameOfFile(file)
		item := ledger.Item{Name: name, Subdir: subdir}
		if layout.Immutable(r.Path) || !ok || read[item] {
			continue
		}
		read[item] = true
		files, err := release.FilesOf(ctx, tx, name, subdir)
		if err != nil {
			return err
		}
		for file := range files {
			live[layout.Archive(subdir, file)] = true
		}
	}
	return nil
}

// keepAttestations finds those of listed archives. Clients with an older record still ask for their earlier versions.
func keepAttestations(ctx context.Context, tx *txn.Tx, retired []ledger.Retired, odd map[ledger.FileKey]string, live map[string]bool) error {
	for _, r := range retired {
		archive, _, ok := layout.Attested(r.Path)
		if !ok || live[r.Path] {
			continue
		}
		subdir, file, _ := strings.Cut(archive, "/")
		key := ledger.FileKey{Subdir: subdir, FileName: file}
		needed, err := release.AttestationsOf(ctx, tx, cmp.Or(odd[key], layout.Namesake(file)), key)
		if err != nil {
			return err
		}
		for _, path := range needed {
			live[path] = true
		}
	}
	return nil
}
