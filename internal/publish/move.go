package publish

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// MoveLedger moves an SQLite ledger, with its queue and spool, to PostgreSQL,
// and puts the URL in the config. The publisher is of no use afterwards.
func (p *Publisher) MoveLedger(ctx context.Context, url string) error {
	spool, onFolder := p.spool.(folderSpool)
	if !onFolder || !ledger.IsPostgres(url) {
		return fault.Input.Errorf("a ledger moves from SQLite to a postgres:// URL")
	}
	save, err := p.config.WithLedger(url)
	if err != nil {
		return err
	}
	to, err := ledger.Open(ctx, url, true)
	if err != nil {
		return err
	}
	defer to.Close()
	err = p.exclusively(ctx, func() error { return p.ledger.MoveTo(ctx, to, func() error { return spool.copyTo(ctx, to) }) })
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

func (f folderSpool) copyTo(ctx context.Context, to *ledger.Ledger) error {
	return f.folder.List(ctx, "", func(entry store.Entry) error {
		file, err := os.Open(f.local(entry.Path))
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
