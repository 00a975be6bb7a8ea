package ledger

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"modernc.org/sqlite"

	"github.com/tufshard/tufshard/internal/state/ledger/sealed"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/keys"
)

// A ledger in a bucket is the SQLite one, in a temporary copy. A write counts once
// the bucket has it, and a copy that the bucket did not take is put back at once.

type inBucket struct {
	file  *sealed.File
	lease *sealed.Lease
	dir   string

	// mu is held over each write and its saving.
	mu sync.Mutex
	// turns counts those who are inside InTurn.
	turns int
	// unsaved is set by the writes that may be lost, since another job would do their work again.
	unsaved   bool
	refreshed time.Time
}

// OpenInBucket opens a file that has been loaded, and may be empty.
func OpenInBucket(ctx context.Context, file *sealed.File, lease *sealed.Lease) (*Ledger, error) {
	dir, err := os.MkdirTemp("", "tufshard-ledger-")
	if err != nil {
		return nil, err
	}
	l := &Ledger{bucket: &inBucket{file: file, lease: lease, dir: dir}}
	// What is deleted must leave nothing to be sent.
	l.db, err = openSQLite(filepath.Join(dir, "copy"), true, fmt.Sprintf("page_size(%d)", sealed.PageSize), "auto_vacuum(FULL)", "secure_delete(ON)", "synchronous(OFF)")
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	if len(file.Data) == 0 {
		err = l.migrate(ctx)
	} else {
		err = l.restore(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Scratch is a folder that lasts as long as a ledger in a bucket is open, and "" for any other.
func (l *Ledger) Scratch() string {
	if l.bucket == nil {
		return ""
	}
	return l.bucket.dir
}

// InBucket reports whether the ledger is in a bucket.
func (l *Ledger) InBucket() bool { return l.bucket != nil }

type sqliteConn interface {
	Serialize() ([]byte, error)
	NewRestore(file string) (*sqlite.Backup, error)
}

func (l *Ledger) withConn(ctx context.Context, use func(sqliteConn) error) error {
	conn, err := l.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Raw(func(driver any) error { return use(driver.(sqliteConn)) })
}

// restore makes the copy what was last loaded or saved. If it cannot, the ledger is closed.
func (l *Ledger) restore(ctx context.Context) error {
	ctx, file := context.WithoutCancel(ctx), filepath.Join(l.bucket.dir, "loaded")
	defer os.Remove(file)
	l.bucket.unsaved = false
	err := os.WriteFile(file, l.bucket.file.Data, 0o600)
	if err == nil {
		err = l.withConn(ctx, func(conn sqliteConn) error {
			restore, err := conn.NewRestore(file)
			if err != nil {
				return err
			}
			_, err = restore.Step(-1)
			return errors.Join(err, restore.Finish())
		})
	}
	if err == nil {
		err = l.migrate(ctx)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("opening the ledger: %w", err), l.db.Close())
	}
	return nil
}

// Refresh takes up what other jobs have saved. One that has lost its turn to them waits for another.
func (l *Ledger) Refresh(ctx context.Context) error {
	if l.bucket == nil {
		return nil
	}
	l.bucket.mu.Lock()
	defer l.bucket.mu.Unlock()
	return l.refresh(ctx, l.bucket.turns > 0)
}

// refreshEverySecond is for a server that only reads, and must still learn of a revoked token.
func (l *Ledger) refreshEverySecond(ctx context.Context) (err error) {
	if l.bucket == nil {
		return nil
	}
	l.bucket.mu.Lock()
	defer l.bucket.mu.Unlock()
	if now := time.Now(); now.Sub(l.bucket.refreshed) > time.Second {
		if err = l.refresh(ctx, l.bucket.turns > 0); err == nil {
			l.bucket.refreshed = now
		}
	}
	return err
}

func (l *Ledger) refresh(ctx context.Context, inTurn bool) error {
	changed, err := l.bucket.file.Load(ctx)
	if !changed {
		return err
	}
	if err = l.restore(ctx); err != nil || !inTurn {
		return err
	}
	if err := l.bucket.lease.Take(ctx); err != nil {
		return err
	}
	return l.refresh(ctx, false)
}

// InTurn runs work while other jobs wait. Calls may nest.
func (l *Ledger) InTurn(ctx context.Context, work func() error) (err error) {
	b := l.bucket
	if b == nil {
		return work()
	}
	b.mu.Lock()
	if b.turns++; b.turns == 1 {
		if err = b.lease.Take(ctx); err == nil {
			err = l.refresh(ctx, false)
		}
	}
	if b.mu.Unlock(); err == nil {
		err = work()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.turns--; b.turns > 0 {
		return err
	}
	defer b.lease.Release(ctx)
	if b.unsaved && len(b.file.Data) > 0 && ctx.Err() == nil {
		var base *keys.Secret
		if b.file.WantsRebase() {
			base = b.file.Secret()
		}
		if saveErr := l.save(ctx, base); !errors.Is(saveErr, ErrStale) {
			err = errors.Join(err, saveErr)
		}
	}
	return err
}

// save sends the copy, with a new base if it is given a secret for one.
func (l *Ledger) save(ctx context.Context, base *keys.Secret) error {
	err := l.withConn(ctx, func(conn sqliteConn) error {
		data, err := conn.Serialize()
		switch {
		case err != nil:
			return err
		case base != nil:
			return l.bucket.file.Rebase(ctx, base, data)
		}
		return l.bucket.file.Save(ctx, data)
	})
	if l.bucket.unsaved = false; err == nil {
		return nil
	}
	if restoreErr := l.restore(ctx); restoreErr != nil || !errors.Is(err, store.ErrRaced) {
		return errors.Join(fmt.Errorf("saving the ledger: %w", err), restoreErr)
	}
	if err := l.refresh(ctx, l.bucket.turns > 0); err != nil {
		return err
	}
	return fmt.Errorf("another job took this one's turn: %w", ErrStale)
}

// write runs a change of the database. In a bucket, one that is not durable waits for the next that is, or for the turn's end.
func (l *Ledger) write(ctx context.Context, durable bool, change func() error) error {
	if l.bucket == nil {
		return change()
	}
	return l.InTurn(ctx, func() error {
		l.bucket.mu.Lock()
		defer l.bucket.mu.Unlock()
		if err := change(); err != nil || !durable {
			l.bucket.unsaved = l.bucket.unsaved || err == nil
			return err
		}
		return l.save(ctx, nil)
	})
}

// SecretID names the secret of a ledger in a bucket.
func (l *Ledger) SecretID() string {
	l.bucket.mu.Lock()
	defer l.bucket.mu.Unlock()
	return l.bucket.file.Secret().ID()
}

// Reseal puts a ledger in a bucket under another secret.
func (l *Ledger) Reseal(ctx context.Context, secret *keys.Secret) error {
	return l.write(ctx, false, func() error {
		l.bucket.file.Secrets = append(l.bucket.file.Secrets, secret)
		return l.save(ctx, secret)
	})
}
