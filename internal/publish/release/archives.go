package release

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// writeArchives spools local archives, and those that undo takes from the store, and owes them to the store.
func writeArchives(ctx context.Context, tx *txn.Tx, archives []ingest.Archive) error {
	var local []ingest.Archive
	for _, archive := range archives {
		if archive.Path != "" {
			local = append(local, archive)
			continue
		}
		kept := layout.ReplacedArchive(archive.Subdir, archive.SHA256)
		spooled, sum, err := spoolStored(ctx, tx, kept)
		if err == nil && sum != archive.SHA256 {
			err = fault.Verification.Errorf("%s, the earlier %s, is %w", kept, archive.FileName, txn.ErrDamaged)
		}
		if err != nil {
			return err
		}
		writeSpooled(tx, layout.Archive(archive.Subdir, archive.FileName), spooled, sum[:])
	}
	if len(local) == 0 {
		return nil
	}
	names, err := tx.Outbox.Put(ctx, local)
	for i, name := range names {
		writeSpooled(tx, layout.Archive(local[i].Subdir, local[i].FileName), name, local[i].SHA256[:])
	}
	return err
}

// writeSpooled owes the store a file that the spool holds.
func writeSpooled(tx *txn.Tx, path, spooled string, sum []byte) {
	tx.Commit.Pending.Writes = append(tx.Commit.Pending.Writes, ledger.Write{Phase: int(txn.PhaseArchives), Path: path, Spooled: spooled, SHA256: sum})
}

// keepOverwritten keeps for undo, until gc, the archives that are about to get other bytes.
func keepOverwritten(ctx context.Context, tx *txn.Tx, all []*draft) error {
	kept := map[string]bool{}
	for _, d := range all {
		for key := range d.overwrites {
			spooled, sum, err := spoolStored(ctx, tx, layout.Archive(key.Subdir, key.FileName))
			if errors.Is(err, fs.ErrNotExist) {
				continue
			} else if err != nil {
				return err
			}
			if path := layout.ReplacedArchive(key.Subdir, sum); !kept[path] {
				kept[path] = true
				writeSpooled(tx, path, spooled, sum[:])
				tx.Retire(layout.Package(d.name), path)
				if err := offerSpooled(ctx, tx.Store, tx.Outbox, spooled, path); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func spoolStored(ctx context.Context, tx *txn.Tx, path string) (spooled string, sum [32]byte, err error) {
	content, err := tx.Store.Open(ctx, path)
	if err != nil {
		return "", sum, err
	}
	defer content.Close()
	spooled, hash := rand.Text(), sha256.New()
	err = tx.Outbox.Receive(ctx, spooled, io.TeeReader(content, hash))
	return spooled, [32]byte(hash.Sum(nil)), err
}

// sendAhead sends the archives that one change has added to a draft. Those of a queued change are in the spool.
func (d *draft) sendAhead(ctx context.Context, before *draft, c change) error {
	if _, inBucket := d.Store.(store.Bucket); !inBucket {
		return nil
	}
	for key, archive := range d.archives {
		if archive == before.archives[key] || archive.Path == "" {
			continue
		}
		local := archive.Path
		queued, isQueued := c.(*queuedChange)
		if isQueued {
			fetched, release, err := d.Spool.Fetch(ctx, []string{archive.Path})
			if err != nil {
				return err
			}
			defer release()
			local = fetched(archive.Path)
		}
		// A stage may still be refused as a whole.
		if beside, err := d.SendAhead(ctx, archive, local, isQueued && queued.Stage != ""); err != nil {
			return err
		} else if beside != "" {
			d.Retire(layout.Package(d.name), beside)
		}
	}
	return nil
}

// sendLargeAhead sends, before a command takes its turn, the large archives that it is going to publish.
func sendLargeAhead(ctx context.Context, p *txn.Publisher, batch *ingest.Batch, options AddOptions) error {
	if _, inBucket := p.Store.(store.Bucket); !inBucket || options.DryRun {
		return nil
	}
	for packages, err := range batch.Chunks() {
		var changes []change
		for _, pkg := range packages {
			if slices.ContainsFunc(pkg.Archives, isLarge) {
				changes = append(changes, addition{Package: pkg, replace: options.Replace})
			}
		}
		if err == nil && len(changes) > 0 {
			err = sendArchivesOf(ctx, p, changes)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isLarge reports whether others should not have to wait for an archive to be sent.
func isLarge(archive ingest.Archive) bool { return archive.Size > store.PartSize/4 }

func sendArchivesOf(ctx context.Context, p *txn.Publisher, changes []change) error {
	tx, err := p.Read(ctx)
	if err != nil {
		return err
	}
	drafted, err := new(command).draftAll(ctx, tx, changes)
	if err != nil || errors.Join(drafted.errs...) != nil {
		return err // the command itself will refuse those
	}
	for _, d := range drafted.all {
		for _, archive := range d.archives {
			if _, err := p.SendAhead(ctx, archive, archive.Path, false); err != nil {
				return err
			}
		}
	}
	return nil
}

// SendLargeUploads sends an edit's large archives to their places, where those are free, so that the signer need not wait for that.
func SendLargeUploads(ctx context.Context, p *txn.Publisher, edit Edit) error {
	for _, a := range edit.Archives {
		if p.Config.BaseURL != "" || a.Spooled == "" || edit.Release != nil || !isLarge(ingest.Archive{Size: a.Content.Size}) {
			continue
		}
		// Only an owner's signature may put a file in an owned package's place.
		name := layout.Namesake(a.FileName)
		rows, err := p.Ledger.PackageRepos(ctx, name)
		if row := rows[layout.Package(name)]; err != nil || row != nil && row.Owned {
			return err
		}
		if err := offerSpooled(ctx, p.Store, p.Spool, a.Spooled, layout.Archive(a.Subdir, a.FileName)); err != nil {
			return err
		}
	}
	return nil
}

// offerSpooled leaves a refusal for the write that follows to report.
func offerSpooled(ctx context.Context, tree store.Store, spool txn.Spool, name, path string) error {
	bucket, inBucket := tree.(store.Bucket)
	if !inBucket {
		return nil
	}
	local, release, err := spool.Fetch(ctx, []string{name})
	if err != nil {
		return err
	}
	defer release()
	if _, err = bucket.Offer(ctx, path, local(name)); errors.Is(err, store.ErrRefused) {
		return nil
	}
	return err
}
