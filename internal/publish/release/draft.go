package release

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// draft is one package while a transaction changes it.
type draft struct {
	*txn.Tx
	name string
	// row is nil for a new name.
	row *ledger.Repo
	// odd gives the package of each published file whose name does not say, and strays also
	// has those of the same command. Both are shared, and only read.
	odd    map[ledger.FileKey]string
	strays installable.Strays
	// read has the published sources that have been decoded, by subdir. Clones share it.
	read map[string]shard.Shard

	edits    map[string]subdirEdit
	archives map[ledger.FileKey]ingest.Archive
	// moves holds the files that came (true) or went (false), where that needs more than a new shard.
	moves map[ledger.FileKey]bool
	// overwrites holds those of archives that take the place of other bytes.
	overwrites map[ledger.FileKey]bool
	// sidecars holds, by path, the attestations to write, and nil for those to delete.
	sidecars map[string][]byte
	// report counts and lists files, and says nothing of packages or archives.
	report Report
	// ownerSigned is the repo with the roles of an owner's submission, if there is one.
	ownerSigned *txn.Repo
}

func (d *draft) changed() bool { return len(d.edits) > 0 || d.ownerSigned != nil }

// subdirEdit is a package's new state in one subdir.
type subdirEdit struct {
	source shard.Shard
	// entry has no File if nothing is left.
	entry                 ledger.Shard
	shardData, sourceData []byte
}

// clone lets a change that fails be dropped without a trace.
func (d *draft) clone() *draft {
	c := *d
	c.edits, c.archives, c.moves, c.report.Files = maps.Clone(d.edits), maps.Clone(d.archives), maps.Clone(d.moves), slices.Clip(d.report.Files)
	c.overwrites, c.sidecars = maps.Clone(d.overwrites), maps.Clone(d.sidecars)
	return &c
}

func (d *draft) published(subdir string) ledger.Shard {
	if d.row == nil {
		return ledger.Shard{}
	}
	return d.row.Shard(subdir)
}

func (d *draft) entry(subdir string) ledger.Shard {
	if edit, ok := d.edits[subdir]; ok {
		return edit.entry
	}
	return d.published(subdir)
}

// subdirs lists where the package has a shard.
func (d *draft) subdirs() []string {
	subdirs := slices.Collect(maps.Keys(d.edits))
	if d.row != nil {
		for _, entry := range d.row.Shards {
			subdirs = append(subdirs, entry.Subdir)
		}
	}
	slices.Sort(subdirs)
	return slices.DeleteFunc(slices.Compact(subdirs), func(subdir string) bool { return d.entry(subdir).File.IsZero() })
}

// source returns the records before patches and deprecations. Callers must not change its slices.
func (d *draft) source(ctx context.Context, subdir string) (shard.Shard, error) {
	if edit, ok := d.edits[subdir]; ok {
		return edit.source, nil
	}
	if source, ok := d.read[subdir]; ok {
		return source, nil
	}
	source, err := d.Tree.ReadSource(ctx, d.published(subdir))
	if err == nil {
		d.read[subdir] = source
	}
	return source, err
}

// setSource replaces a subdir's records, and makes its shard from them.
func (d *draft) setSource(ctx context.Context, subdir string, source shard.Shard) error {
	edit := subdirEdit{source: source, entry: ledger.Shard{Subdir: subdir}}
	if len(source.Records)+len(source.Removed) > 0 {
		if err := d.encode(ctx, &edit); err != nil {
			return err
		}
	}
	if sameContent(edit.entry, d.published(subdir)) {
		delete(d.edits, subdir)
		return nil
	}
	if d.row != nil && d.row.Owned {
		return fault.Input.Errorf("%s is owned by its publisher, so a change to it must be signed with 'tufshard owner sign'", d.name)
	}
	d.edits[subdir] = edit
	return nil
}

// sameContent ignores compression, which may differ between releases of zstd.
func sameContent(a, b ledger.Shard) bool {
	return a.SourceDigest == b.SourceDigest && a.ShardDigest() == b.ShardDigest()
}

// encode makes a subdir's shard and source.
//
// Invariant 6: a shard is always made afresh from all of its source records and the
// current patches, in Marshal's canonical form, and never from the shard before it.
func (d *draft) encode(ctx context.Context, edit *subdirEdit) error {
	entry := &edit.entry
	instructions, err := d.Tree.Instructions(ctx, entry.Subdir, d.Channel.Subdirs[entry.Subdir])
	if err != nil {
		return err
	}
	patched, err := instructions.Apply(edit.source)
	if err != nil {
		return fault.Input.Errorf("patching %s in %s: %w", d.name, entry.Subdir, err)
	}
	source := edit.source.Marshal()
	encoded := source
	entry.SourceDigest = sha256.Sum256(source)
	if !slices.EqualFunc(patched.Records, edit.source.Records, shard.Record.Equal) || !slices.Equal(patched.Removed, edit.source.Removed) {
		encoded = patched.Marshal()
		if digest := sha256.Sum256(encoded); digest != entry.SourceDigest {
			entry.Digest = digest[:]
		}
	}
	if size := max(len(source), len(encoded)); size > shard.MaxSize {
		return fault.Input.Errorf("%s would have %d bytes of records in %s, over the limit of %d", d.name, size, entry.Subdir, shard.MaxSize)
	}
	entry.Records, entry.Depends = len(patched.Records), patched.DependencyNames()
	if err := d.checkRecords(ctx, entry.Subdir, patched, len(encoded)); err != nil {
		return err
	}
	if d.Mode == txn.Rehearsal && max(len(source), len(encoded)) <= record.MaxShardFile/2 {
		entry.File = ledger.Blob{Size: int64(len(encoded))}
		return nil
	}
	if old := d.published(entry.Subdir); old.ShardDigest() == entry.ShardDigest() {
		entry.File = old.File
	} else {
		edit.shardData, entry.File = Compressed(encoded)
	}
	if entry.Digest != nil {
		edit.sourceData, entry.Source = Compressed(source)
	}
	return nil
}

// sign commits the draft's edits as the package's next release.
func (d *draft) sign(ctx context.Context) error {
	r, err := d.open()
	if err != nil {
		return err
	}
	r.Row.Shards = nil
	for _, subdir := range d.subdirs() {
		r.Row.Shards = append(r.Row.Shards, d.entry(subdir))
	}
	targets, err := ShardTargets(r.Row.Shards)
	if err == nil {
		err = r.SignRelease(ctx, targets)
	}
	if err != nil {
		return fmt.Errorf("signing %s: %w", d.name, err)
	}
	for subdir, edit := range d.edits {
		replaceShard(d.Tx, d.name, d.published(subdir), edit)
	}
	d.Leave(ledger.WriteHints, ledger.Item{Name: d.name})
	for key, came := range d.moves {
		moveFile(d.Tx, d.name, key, came)
	}
	return nil
}

// ShardTargets is what a package's targets role lists.
func ShardTargets(entries []ledger.Shard) (targets map[string]subrepo.Target, err error) {
	targets = map[string]subrepo.Target{}
	for _, entry := range entries {
		if targets[layout.ShardTarget(entry.Subdir)], err = txn.TargetOf(entry.File, role.ShardCustom{Depends: entry.Depends}); err != nil {
			return nil, err
		}
		if !entry.Source.IsZero() {
			targets[layout.SourceTarget(entry.Subdir)] = txn.PlainTarget(entry.Source)
		}
	}
	return targets, nil
}

// replaceShard writes a package's new files for a subdir, retires its old ones and tells the index.
func replaceShard(tx *txn.Tx, name string, old ledger.Shard, edit subdirEdit) {
	subdir := edit.entry.Subdir
	replace := func(path func(string, [32]byte) string, old, now ledger.Blob, data []byte) {
		if now != old && !now.IsZero() {
			tx.Write(txn.PhaseContent, path(subdir, now.SHA256), data)
		}
		if now != old && !old.IsZero() {
			tx.Retire(layout.Package(name), path(subdir, old.SHA256))
		}
	}
	replace(layout.Shard, old.File, edit.entry.File, edit.shardData)
	replace(layout.Source, old.Source, edit.entry.Source, edit.sourceData)
	if old.File != edit.entry.File {
		tx.Leave(ledger.UpdateIndexes, ledger.Item{Name: name, Subdir: subdir, File: edit.entry.File})
	}
}

// moveFile notes that a package has gained or lost a file.
func moveFile(tx *txn.Tx, name string, key ledger.FileKey, came bool) {
	if !came {
		tx.Retire(layout.Package(name), layout.Archive(key.Subdir, key.FileName))
	}
	if IsOdd(name, key.FileName) {
		if !came {
			name = ""
		}
		tx.Record(func(c *ledger.Commit) { c.OddFiles[key] = name })
	}
}

// IsOdd reports whether a file's name does not say which package it is of.
// layout.Listings calls such a file a stray.
func IsOdd(name, fileName string) bool {
	parsed, _ := layout.NameOfFile(fileName)
	return parsed != name
}

// Compressed returns the file for encoded bytes, and its identity.
func Compressed(encoded []byte) ([]byte, ledger.Blob) {
	data := zst.Compress(encoded)
	return data, ledger.BlobOf(data)
}
