package txn

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Spool keeps archives from before their commit until they are in the store,
// so that a later run can finish without the original input.
type Spool interface {
	// Put durably keeps copies of the archives, checked against their hashes,
	// and returns their new names.
	Put(ctx context.Context, archives []ingest.Archive) ([]string, error)
	// Receive durably keeps content under a new name. After an error, drop the name.
	Receive(ctx context.Context, name string, content io.Reader) error
	// Fetch makes entries available as local files, until release is called.
	Fetch(ctx context.Context, names []string) (local func(name string) string, release func(), err error)
	Has(ctx context.Context, name string) (bool, error)
	Drop(ctx context.Context, names []string) error
	// before lists the entries that were put before a time.
	before(ctx context.Context, t time.Time) ([]string, error)
}

// SpoolDir is the spool's folder in a repo whose ledger is not shared.
const SpoolDir = "spool"

func (p *Publisher) openSpools() (err error) {
	if p.Spool = (ledgerSpool{p.Ledger}); p.Ledger.Shared() {
		p.Outbox = p.Spool
		return nil
	}
	own := folderSpool{dir: p.Config.Path(SpoolDir)}
	if p.Ledger.InBucket() {
		own.dir = filepath.Join(p.Ledger.Scratch(), SpoolDir)
	}
	own.folder, err = store.OpenFolder(own.dir)
	if p.Outbox = own; !p.Ledger.InBucket() {
		p.Spool = own
	}
	return err
}

// withArchive passes a file's bytes to use, and fails unless they have the archive's hash.
func withArchive(path string, archive ingest.Archive, use func(io.Reader) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	hash := sha256.New()
	if err := use(io.TeeReader(file, hash)); err != nil {
		return err
	}
	if [32]byte(hash.Sum(nil)) != archive.SHA256 {
		return fault.Input.Errorf("%s changed while it was being published; run the command again", archive.Path)
	}
	return nil
}

func discard(r io.Reader) error {
	_, err := io.Copy(io.Discard, r)
	return err
}

type folderSpool struct {
	dir    string
	folder store.Store
}

func (f folderSpool) Put(ctx context.Context, archives []ingest.Archive) ([]string, error) {
	names, files := make([]string, len(archives)), make([]store.File, len(archives))
	for i, archive := range archives {
		names[i] = rand.Text()
		files[i] = store.File{Path: names[i], Source: archive.Path}
	}
	err := f.folder.Write(ctx, [][]store.File{files}, nil)
	if err == nil {
		err = parallel.Each(ctx, Workers(), archives, func(_ context.Context, i int, archive ingest.Archive) error {
			return withArchive(f.local(names[i]), archive, discard)
		})
	}
	if err != nil {
		return nil, errors.Join(err, f.Drop(context.WithoutCancel(ctx), names))
	}
	return names, nil
}

func (f folderSpool) Receive(_ context.Context, name string, content io.Reader) error {
	if err := os.Mkdir(f.dir, 0o700); err == nil {
		if err := atomicfile.SyncDir(filepath.Dir(f.dir)); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(f.local(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	if _, err = io.Copy(file, content); err == nil {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return atomicfile.SyncDir(f.dir)
}

func (f folderSpool) local(name string) string { return filepath.Join(f.dir, name) }

func (f folderSpool) Fetch(context.Context, []string) (func(string) string, func(), error) {
	return f.local, func() {}, nil
}

func (f folderSpool) Has(_ context.Context, name string) (bool, error) {
	_, err := os.Stat(f.local(name))
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (f folderSpool) Drop(ctx context.Context, names []string) error {
	return f.folder.Delete(ctx, names)
}

func (f folderSpool) before(ctx context.Context, t time.Time) (names []string, err error) {
	err = f.folder.List(ctx, "", func(e store.Entry) error {
		if e.Modified.Before(t) {
			names = append(names, e.Path)
		}
		return nil
	})
	return names, err
}

// ledgerSpool serves a shared ledger, where any host may have to finish a write.
type ledgerSpool struct{ ledger *ledger.Ledger }

func (l ledgerSpool) Put(ctx context.Context, archives []ingest.Archive) ([]string, error) {
	names := make([]string, len(archives))
	err := parallel.Each(ctx, Workers(), archives, func(_ context.Context, i int, archive ingest.Archive) error {
		names[i] = rand.Text()
		return withArchive(archive.Path, archive, func(r io.Reader) error { return l.ledger.Spool(ctx, names[i], r, time.Now()) })
	})
	if err != nil {
		return nil, errors.Join(err, l.Drop(context.WithoutCancel(ctx), names))
	}
	return names, nil
}

func (l ledgerSpool) Receive(ctx context.Context, name string, content io.Reader) error {
	return l.ledger.Spool(ctx, name, content, time.Now())
}

func (l ledgerSpool) Fetch(ctx context.Context, names []string) (func(string) string, func(), error) {
	if len(names) == 0 {
		return nil, func() {}, nil
	}
	dir, err := os.MkdirTemp("", "tufshard-spool-")
	if err != nil {
		return nil, nil, err
	}
	local := func(name string) string { return filepath.Join(dir, name) }
	release := func() { _ = os.RemoveAll(dir) }
	err = parallel.Each(ctx, Workers(), names, func(_ context.Context, _ int, name string) error {
		file, err := os.Create(local(name))
		if err != nil {
			return err
		}
		return errors.Join(l.ledger.Unspool(ctx, name, file), file.Close())
	})
	if err != nil {
		release()
		return nil, nil, err
	}
	return local, release, nil
}

func (l ledgerSpool) Has(ctx context.Context, name string) (bool, error) {
	return l.ledger.HasSpooled(ctx, name)
}

func (l ledgerSpool) Drop(ctx context.Context, names []string) error {
	if len(names) == 0 {
		return nil
	}
	return l.ledger.DropSpooled(ctx, names)
}

func (l ledgerSpool) before(ctx context.Context, t time.Time) ([]string, error) {
	return l.ledger.SpooledBefore(ctx, t)
}

// DropAbandonedSpool drops the old entries that neither a waiting change nor a pending write needs.
func (p *Publisher) DropAbandonedSpool(ctx context.Context) error {
	const keep = 7 * 24 * time.Hour // far longer than any run between spooling and its commit
	names, err := p.Spool.before(ctx, time.Now().Add(-keep))
	if err != nil || len(names) == 0 {
		return err
	}
	// The queue is read before the pending writes, which is the way that an entry moves.
	needed, err := p.Ledger.SpooledForChanges(ctx)
	if err != nil {
		return err
	}
	channel, err := p.Ledger.Channel(ctx)
	if err != nil {
		return err
	}
	pending, err := p.Ledger.Pending(ctx, channel.Revision)
	if err != nil {
		return err
	}
	needed = append(needed, spooledIn(pending)...)
	slices.Sort(needed)
	return p.Spool.Drop(ctx, slices.DeleteFunc(names, func(name string) bool {
		_, found := slices.BinarySearch(needed, name)
		return found
	}))
}
