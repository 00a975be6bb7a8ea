package release

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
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
		writeSpooled(tx, layout.Archive(archive.Subdir, archive.FileName), spooled)
	}
	if len(local) == 0 {
		return nil
	}
	names, err := tx.Spool.Put(ctx, local)
	for i, name := range names {
		writeSpooled(tx, layout.Archive(local[i].Subdir, local[i].FileName), name)
	}
	return err
}

// writeSpooled owes the store a file that the spool holds.
func writeSpooled(tx *txn.Tx, path, spooled string) {
	tx.Commit.Pending.Writes = append(tx.Commit.Pending.Writes, ledger.Write{Phase: int(txn.PhaseArchives), Path: path, Spooled: spooled})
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
				writeSpooled(tx, path, spooled)
				tx.Retire(layout.Package(d.name), path)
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
	err = tx.Spool.Receive(ctx, spooled, io.TeeReader(content, hash))
	return spooled, [32]byte(hash.Sum(nil)), err
}
