package publish

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// MoveLedger moves an SQLite ledger, with its queue and spool, to PostgreSQL,
// and puts the URL in the config. The publisher is of no use afterwards.
func MoveLedger(ctx context.Context, p *txn.Publisher, url string) error {
	if p.Ledger.Shared() || !ledger.IsPostgres(url) {
		return fault.Input.Errorf("a ledger moves from SQLite to a postgres:// URL")
	}
	save, err := p.Config.WithLedger(url)
	if err != nil {
		return err
	}
	to, err := ledger.Open(ctx, url, true)
	if err != nil {
		return err
	}
	defer to.Close()
	err = p.Exclusively(ctx, func() error { return p.Ledger.MoveTo(ctx, to, func() error { return copySpool(ctx, p, to) }) })
	if errors.Is(err, ledger.ErrOccupied) {
		return fault.Input.Errorf("%w; name an empty database, or an empty schema with ?search_path=", err)
	} else if err != nil {
		return err
	}
	if err := save(); err != nil {
		return fmt.Errorf("the ledger has moved, but its URL is not in the config, so put it there: %w", err)
	}
	return nil
}

// copySpool copies the entries of a spool on a folder into a shared ledger.
func copySpool(ctx context.Context, p *txn.Publisher, to *ledger.Ledger) error {
	folder, err := store.OpenFolder(p.Config.Path(txn.SpoolDir))
	if err != nil {
		return err
	}
	return folder.List(ctx, "", func(entry store.Entry) error {
		file, err := folder.Open(ctx, entry.Path)
		if errors.Is(err, os.ErrNotExist) {
			return nil // a running service is done with it
		} else if err != nil {
			return err
		}
		defer file.Close()
		// An earlier attempt may have left it.
		if err := to.DropSpooled(ctx, []string{entry.Path}); err != nil {
			return err
		}
		return to.Spool(ctx, entry.Path, file, entry.Modified)
	})
}
