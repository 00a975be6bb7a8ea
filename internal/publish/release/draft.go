package publish

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// condaShardLimit is the largest decoded shard that conda reads.
const condaShardLimit = 16 << 20

// draft is one package while a step changes it.
type draft struct {
	*step
	name string
	// row is nil for a new name.
	row *ledger.Repo
	// odd gives the package of each file whose name does not say. It is shared, and only read.
	odd map[ledger.FileKey]string

	edits    map[string]subdirEdit
	archives map[ledger.FileKey]ingest.Archive
	// moves holds the files that came (true) or went (false), where that needs more than a new shard.
	moves  map[ledger.FileKey]bool
	counts Counts
	files  []string
	// ownerSigned is the repo with the roles of an owner's submission, if there is one.
	ownerSigned *repo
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
	c.edits, c.archives, c.moves, c.files = maps.Clone(d.edits), maps.Clone(d.archives), maps.Clone(d.moves), slices.Clip(d.files)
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
	return d.readSource(ctx, d.published(subdir))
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
	return a.SourceDigest == b.SourceDigest && shardDigest(a) == shardDigest(b)
}

func shardDigest(entry ledger.Shard) [32]byte {
	if len(entry.Digest) == sha256.Size {
		return [32]byte(entry.Digest)
	}
	return entry.SourceDigest
}

func (d *draft) encode(ctx context.Context, edit *subdirEdit) error {
	entry := &edit.entry
	instructions, err := d.instructions(ctx, entry.Subdir)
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
	if d.mode == rehearsal {
		entry.File = ledger.Blob{Size: int64(len(encoded))}
		return nil
	}
	d.warnAbout(patched, len(encoded), entry.Subdir)
	if old := d.published(entry.Subdir); shardDigest(old) == shardDigest(*entry) {
		entry.File = old.File
	} else {
		edit.shardData, entry.File = compressed(encoded)
	}
	if entry.Digest != nil {
		edit.sourceData, entry.Source = compressed(source)
	}
	return nil
}

func (d *draft) warnAbout(published shard.Shard, size int, subdir string) {
	if size > condaShardLimit*3/4 {
		d.warnf("the shard of %s in %s is %d MiB decoded, and conda refuses one over 16 MiB; remove or deprecate old builds", d.name, subdir, size>>20)
	}
	for _, spec := range published.UnparsableDependencies() {
		d.warnf("%s in %s depends on %.100q, which names no package; clients will skip it", d.name, subdir, spec)
	}
}

// sign commits the draft's edits as the package's next release.
func (d *draft) sign(ctx context.Context) error {
	r, err := d.open()
	if err != nil {
		return err
	}
	r.row.Shards = nil
	for _, subdir := range d.subdirs() {
		r.row.Shards = append(r.row.Shards, d.entry(subdir))
	}
	targets, err := shardTargets(r.row.Shards)
	if err == nil {
		err = d.signRelease(ctx, r, targets)
	}
	if err != nil {
		return fmt.Errorf("signing %s: %w", d.name, err)
	}
	for subdir, edit := range d.edits {
		d.replaceShard(d.name, d.published(subdir), edit)
	}
	d.leave(ledger.WriteHints, ledger.Item{Name: d.name})
	for key, came := range d.moves {
		d.moveFile(d.name, key, came)
	}
	return nil
}

func shardTargets(entries []ledger.Shard) (targets map[string]subrepo.Target, err error) {
	targets = map[string]subrepo.Target{}
	for _, entry := range entries {
		if targets[layout.ShardTarget(entry.Subdir)], err = targetOf(entry.File, role.ShardCustom{Depends: entry.Depends}); err != nil {
			return nil, err
		}
		if !entry.Source.IsZero() {
			targets[layout.SourceTarget(entry.Subdir)] = plainTarget(entry.Source)
		}
	}
	return targets, nil
}

// replaceShard writes a package's new files for a subdir, retires its old ones and tells the index.
func (s *step) replaceShard(name string, old ledger.Shard, edit subdirEdit) {
	subdir := edit.entry.Subdir
	replace := func(path func(string, [32]byte) string, old, now ledger.Blob, data []byte) {
		if now != old && !now.IsZero() {
			s.write(stageContent, path(subdir, now.SHA256), data)
		}
		if now != old && !old.IsZero() {
			s.retire(layout.Package(name), path(subdir, old.SHA256))
		}
	}
	replace(layout.Shard, old.File, edit.entry.File, edit.shardData)
	replace(layout.Source, old.Source, edit.entry.Source, edit.sourceData)
	if old.File != edit.entry.File {
		s.leave(ledger.UpdateIndexes, ledger.Item{Name: name, Subdir: subdir, File: edit.entry.File})
	}
}

// moveFile notes that a package has gained or lost a file.
func (s *step) moveFile(name string, key ledger.FileKey, came bool) {
	if !came {
		s.retire(layout.Package(name), layout.Archive(key.Subdir, key.FileName))
	}
	if isOdd(name, key.FileName) {
		if !came {
			name = ""
		}
		s.record(func(c *ledger.Commit) { c.OddFiles[key] = name })
	}
}

// isOdd reports whether a file's name does not say which package it is of.
func isOdd(name, fileName string) bool {
	parsed, _ := layout.NameOfFile(fileName)
	return parsed != name
}
