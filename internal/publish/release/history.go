package release

import (
	"bytes"
	"context"
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file says for the journal what a change did to each file, and keeps what undo needs.

// fileStates is a source by file name.
type fileStates struct {
	records map[string]shard.Record
	hidden  map[string]bool
}

func statesOf(source shard.Shard) fileStates {
	s := fileStates{make(map[string]shard.Record, len(source.Records)), make(map[string]bool, len(source.Removed))}
	for _, r := range source.Records {
		s.records[r.FileName()] = r
	}
	for _, file := range source.Removed {
		s.hidden[file] = true
	}
	return s
}

// digest identifies the state of some files.
func (s fileStates) digest(files []ledger.FileEdit) []byte {
	var part shard.Shard
	for _, f := range files {
		if r, listed := s.records[f.File]; listed {
			part.Records = append(part.Records, r)
		}
		if s.hidden[f.File] {
			part.Removed = append(part.Removed, f.File)
		}
	}
	sum := sha256.Sum256(part.Marshal())
	return sum[:]
}

// changesTo lists the files that differ in next, and the records that it lacks.
func (s fileStates) changesTo(next fileStates) (files []ledger.FileEdit, former shard.Shard) {
	names := slices.Concat(slices.Collect(maps.Keys(s.records)), slices.Collect(maps.Keys(next.records)),
		slices.Collect(maps.Keys(s.hidden)), slices.Collect(maps.Keys(next.hidden)))
	slices.Sort(names)
	for _, file := range slices.Compact(names) {
		f := ledger.FileEdit{File: file, WasHidden: s.hidden[file]}
		old, had := s.records[file]
		switch now, has := next.records[file]; {
		case has && !had:
			f.What = ledger.Added
		case had && !has:
			f.What = ledger.Removed
		case !old.Equal(now):
			f.What = ledger.Replaced
		case next.hidden[file] == f.WasHidden:
			continue
		case f.WasHidden:
			f.What = ledger.Undeprecated
		default:
			f.What = ledger.Deprecated
		}
		if sum, hashed := old.SHA256(); f.Drops() {
			if former.Records = append(former.Records, old); hashed {
				f.FormerSum = sum[:]
			}
		}
		files = append(files, f)
	}
	return files, former
}

// editsSince returns what one change has made of the draft before.
func (d *draft) editsSince(ctx context.Context, before *draft) (edits []ledger.Edit, err error) {
	subdirs := slices.Concat(d.subdirs(), before.subdirs())
	slices.Sort(subdirs)
	for _, subdir := range slices.Compact(subdirs) {
		if sameContent(d.entry(subdir), before.entry(subdir)) {
			continue
		}
		edit, err := d.editOf(ctx, before, subdir)
		if err != nil {
			return nil, err
		}
		if len(edit.Files) > 0 {
			edits = append(edits, edit)
		}
	}
	return edits, nil
}

func (d *draft) editOf(ctx context.Context, before *draft, subdir string) (ledger.Edit, error) {
	edit := ledger.Edit{Name: d.name, Subdir: subdir}
	source, err := d.source(ctx, subdir)
	if err != nil {
		return edit, err
	}
	if d.entry(subdir).SourceDigest == before.entry(subdir).SourceDigest {
		if d.Mode == txn.Rehearsal { // a patch's entry lists what its rehearsal found
			edit.Files, err = d.patchedFiles(ctx, subdir, source)
		}
		return edit, err
	}
	if digest := d.entry(subdir).SourceDigest; d.row == nil && len(before.edits) == 0 && len(source.Removed) == 0 { // the short way, for imports
		for _, r := range source.Records {
			edit.Files = append(edit.Files, ledger.FileEdit{File: r.FileName(), What: ledger.Added})
		}
		edit.Digest = digest[:]
		return edit, nil
	}
	old, err := before.source(ctx, subdir)
	if err != nil && !txn.IsDamage(err) { // records that are lost can still be removed
		return edit, err
	}
	was, now := statesOf(old), statesOf(source)
	files, former := was.changesTo(now)
	for _, f := range files {
		if err := d.followAttestations(ctx, layout.Archive(subdir, f.File), was.records[f.File], now.records[f.File]); err != nil {
			return edit, err
		}
	}
	if edit.Files, edit.Digest = files, now.digest(files); len(former.Records) > 0 {
		edit.Former, _ = Compressed(former.Marshal())
	}
	return edit, d.noteOtherBytes(ctx, edit, now)
}

func (d *draft) patchedFiles(ctx context.Context, subdir string, source shard.Shard) ([]ledger.FileEdit, error) {
	old, _ := d.Tree.ReadShard(ctx, d.published(subdir)) // if it is lost, every file counts
	instructions, err := d.Tree.Instructions(ctx, subdir, d.Channel.Subdirs[subdir])
	if err != nil {
		return nil, err
	}
	patched, err := instructions.Apply(source)
	files, _ := statesOf(old).changesTo(statesOf(patched))
	for i, f := range files {
		files[i] = ledger.FileEdit{File: f.File, What: ledger.Patched}
	}
	return files, err
}

// noteOtherBytes finds the file names that have stood for other bytes before.
func (d *draft) noteOtherBytes(ctx context.Context, edit ledger.Edit, now fileStates) error {
	formerSums := map[string][]byte{}
	if slices.ContainsFunc(edit.Files, func(f ledger.FileEdit) bool { return f.What == ledger.Added }) {
		drops, err := d.Ledger.Drops(ctx, d.name)
		if err != nil {
			return err
		}
		for _, drop := range drops {
			for _, f := range drop.Files {
				if drop.Subdir == edit.Subdir && f.What == ledger.Removed {
					formerSums[f.File] = f.FormerSum
				}
			}
		}
	}
	var returned []string
	for _, f := range edit.Files {
		former, wasRemoved := formerSums[f.File]
		if wasRemoved = wasRemoved && f.What == ledger.Added; !wasRemoved {
			former = f.FormerSum
		}
		sum, _ := now.records[f.File].SHA256()
		if !wasRemoved && f.What != ledger.Replaced || bytes.Equal(former, sum[:]) {
			continue
		}
		key := ledger.FileKey{Subdir: edit.Subdir, FileName: f.File}
		if _, written := d.archives[key]; written {
			d.overwrites[key] = true
		}
		if wasRemoved && former != nil {
			returned = append(returned, f.File)
		}
	}
	if len(returned) > 0 {
		d.Warnf("%s in %s was removed, and comes back with other bytes; caches and lock files still have the old ones, so prefer a new build number", text.Few(returned), edit.Subdir)
	}
	return nil
}
