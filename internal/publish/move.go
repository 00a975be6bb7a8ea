package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/ledger/sealed"
	"github.com/tufshard/tufshard/internal/state/store"
)

// MoveLedger moves a ledger, with its queue and spool, and puts the new place in the config.
// It returns the file of a secret that it has made. The publisher is of no use afterwards.
func MoveLedger(ctx context.Context, p *txn.Publisher, place string) (newSecret string, _ error) {
	next := p.Config
	next.Ledger = place
	toFile, fromFile := !strings.Contains(place, "://"), !strings.Contains(p.Config.Ledger, "://")
	if toFile && fromFile || next.Place(place) == next.Place(p.Config.Ledger) || !toFile && !ledger.IsPostgres(place) && !store.IsBucket(place) {
		return "", fault.Input.Errorf("a ledger moves to a postgres:// or s3:// URL, or from one of those to a file")
	}
	channel, err := p.Ledger.Channel(ctx)
	if err = cmp.Or(err, fault.Input.Wrap(next.CheckLedgerIsPrivate())); err == nil && store.IsBucket(place) {
		next.ChannelID = channel.ID
		newSecret, err = prepareBucket(ctx, p, next)
	}
	if err != nil {
		return "", err
	}
	save, err := next.WithLedger(place)
	if err != nil {
		return newSecret, err
	}
	to, err := p.OpenLedger(ctx, next, true)
	if err != nil {
		return newSecret, err
	}
	defer to.Close()
	err = p.Exclusively(ctx, func() error {
		return to.InTurn(ctx, func() error {
			return p.Ledger.MoveTo(ctx, to, func() error {
				if !fromFile {
					return nil // its spool is a table
				}
				return copySpool(ctx, p, to)
			})
		})
	})
	if errors.Is(err, ledger.ErrOccupied) {
		return newSecret, fault.Input.Errorf("%w; name an empty one, such as a PostgreSQL schema with ?search_path=", err)
	} else if err != nil {
		return newSecret, fmt.Errorf("%w; the new place may hold a copy, so point no job at it until the move has been run again", err)
	}
	if err := save(); err != nil {
		return newSecret, fmt.Errorf("the ledger has moved, but its place is not in the config, so put it there: %w", err)
	}
	if toFile {
		err = unpackSpool(ctx, next, to)
	}
	if p.Ledger.InBucket() && err == nil {
		var old store.Bucket
		if old, err = p.Config.OpenLedgerBucket(ctx); err == nil {
			err = sealed.Retire(ctx, old)
		}
	}
	return newSecret, err
}

func prepareBucket(ctx context.Context, p *txn.Publisher, next config.Config) (newSecret string, _ error) {
	secrets, err := p.Secrets.All(ctx, keyring.Ledger)
	if err = cmp.Or(err, txn.TryBuckets(ctx, next, p.Store)); err != nil || len(secrets) > 0 {
		return "", err
	}
	if !p.Secrets.HasFolder() {
		return "", fault.Input.Errorf("a ledger in a bucket needs a secret; put one from 'tufshard key generate --secret' in TUFSHARD_LEDGER_SECRET")
	}
	secret, err := p.Secrets.Generate(keyring.Ledger)
	if err != nil {
		return "", err
	}
	return p.Secrets.File(keyring.Ledger, secret.ID()), nil
}

// unpackSpool is the reverse of copySpool.
func unpackSpool(ctx context.Context, c config.Config, l *ledger.Ledger) error {
	names, err := l.SpooledBefore(ctx, time.Now().AddDate(100, 0, 0))
	if err != nil || len(names) == 0 {
		return err
	}
	err = os.MkdirAll(c.Path(txn.SpoolDir), 0o700)
	for _, name := range names {
		if err == nil {
			err = atomicfile.Write(filepath.Join(c.Path(txn.SpoolDir), name), atomicfile.Options{Mode: 0o644, Durable: true},
				func(w io.Writer) error { return l.Unspool(ctx, name, w) })
		}
	}
	if err != nil {
		return err
	}
	return l.DropSpooled(ctx, names)
}

// copySpool copies the entries of a spool on a folder into a ledger.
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
