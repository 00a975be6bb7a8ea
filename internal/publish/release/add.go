package release

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// addition publishes what an input holds for one name.
type addition struct {
	ingest.Package
	replace bool
	// sync lists the subdirs that are to hold nothing but the input's records.
	sync map[string]bool
	// spared are the file names that sync leaves alone, because the input had them but they were skipped.
	spared map[string]bool
	// attestations are about its one archive.
	attestations attestation.Bundles
}

func (a addition) packageName() string { return a.Name }

func (a addition) apply(ctx context.Context, d *draft) error {
	subdirs := slices.Collect(maps.Keys(a.Shards))
	for _, subdir := range d.subdirs() {
		if _, given := a.Shards[subdir]; !given && a.sync[subdir] {
			subdirs = append(subdirs, subdir)
		}
	}
	slices.Sort(subdirs)
	for _, subdir := range subdirs {
		incoming := a.Shards[subdir]
		if entry := d.entry(subdir); !entry.File.IsZero() && sha256.Sum256(incoming.Marshal()) == entry.SourceDigest {
			continue
		}
		if err := a.merge(ctx, d, subdir, incoming); err != nil {
			return err
		}
	}
	if a.attestations != nil {
		if err := d.attest(ctx, ledger.FileKey{Subdir: a.Archives[0].Subdir, FileName: a.Archives[0].FileName}, a.attestations, a.replace); err != nil {
			return err
		}
	}
	return a.addMissingArchives(ctx, d)
}

func (a addition) merge(ctx context.Context, d *draft, subdir string, incoming shard.Shard) error {
	old, err := d.source(ctx, subdir)
	if err != nil {
		return err
	}
	unmatched := make(map[string]shard.Record, len(old.Records))
	for _, record := range old.Records {
		unmatched[record.FileName()] = record
	}
	archives := a.archivesIn(subdir)
	records := make([]shard.Record, 0, len(old.Records)+len(incoming.Records))
	for _, record := range incoming.Records {
		key := ledger.FileKey{Subdir: subdir, FileName: record.FileName()}
		archive, hasArchive := archives[key.FileName]
		published, known := unmatched[key.FileName]
		delete(unmatched, key.FileName)
		if !known {
			if err := d.claimFileName(ctx, key); err != nil {
				return err
			}
			d.report.Added++
		} else if record, err = ingest.Reconcile(published, record, archive.Indexed, a.replace); err != nil {
			return fault.Input.Errorf("%s/%s %w", subdir, key.FileName, err)
		} else if !record.Equal(published) {
			d.report.Replaced++
		}
		records = append(records, record)
		if hasArchive && d.Config.BaseURL == "" && !hasHash(published, archive.SHA256) && !record.Equal(published) {
			d.archives[key] = archive
		}
	}
	for file, record := range unmatched {
		if a.sync[subdir] && !a.spared[file] {
			d.remove(subdir, file)
		} else {
			records = append(records, record)
		}
	}
	return d.setSource(ctx, subdir, shard.Shard{Records: records, Removed: a.mergeRemoved(subdir, old, incoming, records)})
}

// mergeRemoved keeps the operator's deprecations even in a sync.
func (a addition) mergeRemoved(subdir string, old, incoming shard.Shard, records []shard.Record) []string {
	removed := slices.Clone(old.Removed)
	if a.sync[subdir] && len(removed) > 0 {
		had, has := fileNames(old.Records), fileNames(records)
		removed = slices.DeleteFunc(removed, func(file string) bool { return !had[file] || !has[file] })
	}
	removed = append(removed, incoming.Removed...)
	slices.Sort(removed)
	return slices.Compact(removed)
}

func fileNames(records []shard.Record) map[string]bool {
	names := make(map[string]bool, len(records))
	for _, record := range records {
		names[record.FileName()] = true
	}
	return names
}

func hasHash(record shard.Record, sum [32]byte) bool {
	found, ok := record.SHA256()
	return ok && found == sum
}

func (a addition) archivesIn(subdir string) map[string]ingest.Archive {
	archives := map[string]ingest.Archive{}
	for _, archive := range a.Archives {
		if archive.Subdir == subdir {
			archives[archive.FileName] = archive
		}
	}
	return archives
}

// addMissingArchives covers archives whose records were published without them.
// Only with replace does it read the stored ones to see whether they are intact.
func (a addition) addMissingArchives(ctx context.Context, d *draft) error {
	if d.Config.BaseURL != "" {
		return nil
	}
	for _, archive := range a.Archives {
		key := ledger.FileKey{Subdir: archive.Subdir, FileName: archive.FileName}
		if _, queued := d.archives[key]; queued {
			continue
		}
		path := layout.Archive(key.Subdir, key.FileName)
		stored, err := d.Tree.Exists(ctx, path)
		if stored && a.replace {
			var sum [32]byte
			sum, err = d.Tree.HashOf(ctx, path)
			stored = sum == archive.SHA256
		}
		if err != nil {
			return err
		}
		if !stored {
			d.archives[key] = archive
		}
	}
	return nil
}

// FilesOf returns the file names of a published package in a subdir, deprecated or not.
func FilesOf(ctx context.Context, tx *txn.Tx, name, subdir string) (map[string]bool, error) {
	source, err := sourceOf(ctx, tx, name, subdir)
	return fileNames(source.Records), err
}

func sourceOf(ctx context.Context, tx *txn.Tx, name, subdir string) (shard.Shard, error) {
	rows, err := tx.Ledger.PackageRepos(ctx, name)
	if err != nil || len(rows) == 0 {
		return shard.Shard{}, err
	}
	return tx.Tree.ReadSource(ctx, rows[layout.Package(name)].Shard(subdir))
}

// remove notes that a record is leaving the source.
func (d *draft) remove(subdir, file string) {
	key := ledger.FileKey{Subdir: subdir, FileName: file}
	d.moves[key] = false
	delete(d.archives, key)
	delete(d.overwrites, key)
	d.report.Removed++
	d.report.Files = append(d.report.Files, layout.Archive(subdir, file))
}
