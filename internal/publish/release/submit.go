package release

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/admit"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Submit publishes releases that owners have signed, and adds only snapshots
// and timestamps. If any is refused, nothing changes. Sync has no meaning here.
func Submit(ctx context.Context, p *txn.Publisher, submissions []*owner.Submission, options AddOptions) (Report, error) {
	var changes []change
	for _, one := range slices.SortedStableFunc(slices.Values(submissions), OlderFirst) {
		changes = append(changes, submitted{Submission: one, replace: options.Replace})
	}
	if _, inBucket := p.Store.(store.Bucket); inBucket && !options.DryRun &&
		slices.ContainsFunc(submissions, func(s *owner.Submission) bool { return slices.ContainsFunc(s.Archives, isLarge) }) {
		if err := sendArchivesOf(ctx, p, changes); err != nil {
			return Report{}, err
		}
	}
	return runCommand(ctx, p, options.DryRun, func(report *Report) error {
		return p.Run(ctx, txn.ModeFor(options.DryRun), func(tx *txn.Tx) (err error) {
			*report, err = (&command{action: "submit"}).applyAll(ctx, tx, changes)
			return cmp.Or(err, CheckMaxRemove(p, report.Removed))
		})
	})
}

// OlderFirst is the order in which the submissions of one package must be published.
func OlderFirst(a, b *owner.Submission) int { return cmp.Compare(a.Targets.Version, b.Targets.Version) }

// submitted is the change that publishes an owner's release. Repeating it changes nothing.
type submitted struct {
	*owner.Submission
	replace bool
}

func (u submitted) packageName() string { return u.Name }

func (u submitted) apply(ctx context.Context, d *draft) error {
	if d.row == nil || !d.row.Owned {
		return fault.Input.Errorf("%s is not an owned package; the operator must first claim it with 'tufshard owner claim'", u.Name)
	}
	r, err := d.open()
	if err != nil {
		return err
	}
	return u.applyTo(ctx, d, r)
}

// open returns a copy of the package's repo, as the draft has it so far.
func (d *draft) open() (*txn.Repo, error) {
	switch {
	case d.ownerSigned != nil:
		return new(*d.ownerSigned), nil
	case d.row == nil:
		return d.NewRepo(layout.Package(d.name)), nil
	}
	return d.Unpack(d.row)
}

func (u submitted) applyTo(ctx context.Context, d *draft, r *txn.Repo) error {
	isNew, err := admit.Roles(ctx, d.Tx, r, u.Roles)
	if err == nil {
		err = u.takeShards(ctx, d)
	}
	if err == nil {
		err = d.checkReach(u)
	}
	if err != nil {
		return fmt.Errorf("refusing the submission for %s: %w", u.Name, err)
	}
	if isNew || r.MovesAnchor {
		d.ownerSigned = r
	}
	return addition{Package: ingest.Package{Name: u.Name, Archives: u.Archives}, replace: u.replace}.addMissingArchives(ctx, d)
}

func (u submitted) takeShards(ctx context.Context, d *draft) error {
	shards, err := u.Shards()
	if err != nil {
		return fault.Input.Wrap(err)
	}
	archives, err := u.checkedArchives(shards)
	if err != nil {
		return err
	}
	subdirs := slices.AppendSeq(d.subdirs(), maps.Keys(shards))
	slices.Sort(subdirs)
	for _, subdir := range slices.Compact(subdirs) {
		edit, old := editOf(subdir, shards[subdir]), d.entry(subdir)
		if edit.entry.File == old.File && edit.entry.Source == old.Source {
			continue
		}
		if err := u.compare(ctx, d, edit, archives); err != nil {
			return err
		}
		published := shards[subdir].Published
		if err := d.checkRecords(ctx, subdir, published, len(published.Marshal())); err != nil {
			return err
		}
		d.edits[subdir] = edit
	}
	return nil
}

// checkedArchives refuses an archive that the owner's signature does not cover.
func (u submitted) checkedArchives(shards map[string]owner.Shard) (map[ledger.FileKey]ingest.Archive, error) {
	signed := map[ledger.FileKey]shard.Record{}
	for subdir, s := range shards {
		for _, record := range s.Source.Records {
			signed[ledger.FileKey{Subdir: subdir, FileName: record.FileName()}] = record
		}
	}
	archives := map[ledger.FileKey]ingest.Archive{}
	for _, archive := range u.Archives {
		key := ledger.FileKey{Subdir: archive.Subdir, FileName: archive.FileName}
		if record, ok := signed[key]; !ok || !hasHash(record, archive.SHA256) {
			return nil, fault.Verification.Errorf("no signed record has the SHA-256 of its archive %s/%s", key.Subdir, key.FileName)
		}
		archives[key] = archive
	}
	return archives, nil
}

func editOf(subdir string, s owner.Shard) subdirEdit {
	edit := subdirEdit{source: s.Source, entry: ledger.Shard{Subdir: subdir}, shardData: s.File, sourceData: s.SourceFile}
	if s.File == nil {
		return edit
	}
	entry := &edit.entry
	entry.File, entry.SourceDigest = ledger.BlobOf(s.File), sha256.Sum256(s.Source.Marshal())
	entry.Records, entry.Depends = len(s.Published.Records), s.Published.DependencyNames()
	if s.SourceFile != nil {
		digest := sha256.Sum256(s.Published.Marshal())
		entry.Source, entry.Digest = ledger.BlobOf(s.SourceFile), digest[:]
	}
	return edit
}

// compare checks and counts what an edit does to each file name.
func (u submitted) compare(ctx context.Context, d *draft, edit subdirEdit, archives map[ledger.FileKey]ingest.Archive) error {
	subdir := edit.entry.Subdir
	old, err := d.source(ctx, subdir)
	if err != nil {
		return err
	}
	unmatched := map[string]shard.Record{}
	for _, record := range old.Records {
		unmatched[record.FileName()] = record
	}
	if err := d.compareRemoved(subdir, old, edit.source); err != nil {
		return err
	}
	for _, record := range edit.source.Records {
		key := ledger.FileKey{Subdir: subdir, FileName: record.FileName()}
		before, known := unmatched[key.FileName]
		delete(unmatched, key.FileName)
		sum, _ := record.SHA256()
		oldSum, _ := before.SHA256()
		switch {
		case !known:
			err = cmp.Or(d.checkOwnFile(key), d.claimFileName(ctx, key))
			d.report.Added++
		case before.Equal(record):
			continue
		case sum != oldSum && !u.replace:
			err = fault.Input.Errorf("%s/%s %w", subdir, key.FileName, ingest.ErrOtherContents)
		default:
			d.report.Replaced++
		}
		if err != nil {
			return err
		}
		if sum != oldSum {
			delete(d.archives, key) // an earlier submission's
		}
		if archive, ok := archives[key]; ok && d.Config.BaseURL == "" {
			d.archives[key] = archive
		}
	}
	for file := range unmatched {
		d.remove(subdir, file)
	}
	return nil
}

// compareRemoved keeps an owner from withdrawing the files of others, since
// repodata.json has one list for all packages.
func (d *draft) compareRemoved(subdir string, old, source shard.Shard) error {
	had, has := fileNames(old.Records), fileNames(source.Records)
	for _, file := range source.Removed {
		if _, known := slices.BinarySearch(old.Removed, file); known {
			continue
		}
		if had[file] {
			d.report.Deprecated++
		} else if err := d.checkOwnFile(ledger.FileKey{Subdir: subdir, FileName: file}); err != nil {
			return err
		}
	}
	for _, file := range old.Removed {
		if _, stays := slices.BinarySearch(source.Removed, file); !stays && has[file] {
			d.report.Undeprecated++
		}
	}
	return nil
}

func (d *draft) checkOwnFile(key ledger.FileKey) error {
	if holder := d.odd[key]; holder != d.name && (holder != "" || IsOdd(d.name, key.FileName)) {
		return fault.Input.Errorf("%s/%s is not a file name of %s", key.Subdir, key.FileName, d.name)
	}
	return nil
}
