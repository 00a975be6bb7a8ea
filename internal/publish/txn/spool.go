package publish

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// spool keeps archives from before their commit until they are in the store,
// so that a later run can finish without the original input.
type spool interface {
	// put durably keeps copies of the archives, checked against their hashes,
	// and returns their new names.
	put(ctx context.Context, archives []ingest.Archive) ([]string, error)
	// receive durably keeps content under a new name. After an error, drop the name.
	receive(ctx context.Context, name string, content io.Reader) error
	// fetch makes entries available as local files, until release is called.
	fetch(ctx context.Context, names []string) (local func(name string) string, release func(), err error)
	has(ctx context.Context, name string) (bool, error)
	drop(ctx context.Context, names []string) error
	// before lists the entries that were put before a time, and that neither
	// a waiting change nor a pending write needs.
	before(ctx context.Context, t time.Time) ([]string, error)
}

func newSpool(p *Publisher) (spool, error) {
	if p.ledger.Shared() {
		return ledgerSpool{p.ledger}, nil
	}
	dir := p.config.Path("spool")
	folder, err := store.OpenFolder(dir)
	return folderSpool{dir, folder, p.ledger}, err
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
	ledger *ledger.Ledger
}

func (f folderSpool) put(ctx context.Context, archives []ingest.Archive) ([]string, error) {
	names, files := make([]string, len(archives)), make([]store.File, len(archives))
	for i, archive := range archives {
		names[i] = rand.Text()
		files[i] = store.File{Path: names[i], Source: archive.Path}
	}
	err := f.folder.Write(ctx, [][]store.File{files}, nil)
	if err == nil {
		err = inParallel(ctx, len(archives), func(i int) error { return withArchive(f.local(names[i]), archives[i], discard) })
	}
	if err != nil {
		return nil, errors.Join(err, f.drop(context.WithoutCancel(ctx), names))
	}
	return names, nil
}

func (f folderSpool) receive(_ context.Context, name string, content io.Reader) error {
	if err := os.Mkdir(f.dir, 0o700); err == nil {
		if err := syncFolder(filepath.Dir(f.dir)); err != nil {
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
	return syncFolder(f.dir)
}

func syncFolder(path string) error {
	if runtime.GOOS == "windows" { // which cannot, and need not
		return nil
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

func (f folderSpool) local(name string) string { return filepath.Join(f.dir, name) }

func (f folderSpool) fetch(context.Context, []string) (func(string) string, func(), error) {
	return f.local, func() {}, nil
}

func (f folderSpool) has(_ context.Context, name string) (bool, error) {
	_, err := os.Stat(f.local(name))
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (f folderSpool) drop(ctx context.Context, names []string) error {
	return f.folder.Delete(ctx, names)
}

func (f folderSpool) before(ctx context.Context, t time.Time) (names []string, err error) {
	err = f.folder.List(ctx, "", func(e store.Entry) error {
		if e.Modified.Before(t) {
			names = append(names, e.Path)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return unneeded(ctx, f.ledger, names)
}

// ledgerSpool serves a shared ledger, where any host may have to finish a write.
type ledgerSpool struct{ ledger *ledger.Ledger }

func (l ledgerSpool) put(ctx context.Context, archives []ingest.Archive) ([]string, error) {
	names := make([]string, len(archives))
	err := inParallel(ctx, len(archives), func(i int) error {
		names[i] = rand.Text()
		return withArchive(archives[i].Path, archives[i], func(r io.Reader) error { return l.ledger.Spool(ctx, names[i], r, time.Now()) })
	})
	if err != nil {
		return nil, errors.Join(err, l.drop(context.WithoutCancel(ctx), names))
	}
	return names, nil
}

func (l ledgerSpool) receive(ctx context.Context, name string, content io.Reader) error {
	return l.ledger.Spool(ctx, name, content, time.Now())
}

func (l ledgerSpool) fetch(ctx context.Context, names []string) (func(string) string, func(), error) {
	if len(names) == 0 {
		return nil, func() {}, nil
	}
	dir, err := os.MkdirTemp("", "tufshard-spool-")
	if err != nil {
		return nil, nil, err
	}
	local := func(name string) string { return filepath.Join(dir, name) }
	release := func() { _ = os.RemoveAll(dir) }
	err = inParallel(ctx, len(names), func(i int) error {
		file, err := os.Create(local(names[i]))
		if err != nil {
			return err
		}
		return errors.Join(l.ledger.Unspool(ctx, names[i], file), file.Close())
	})
	if err != nil {
		release()
		return nil, nil, err
	}
	return local, release, nil
}

func (l ledgerSpool) has(ctx context.Context, name string) (bool, error) {
	return l.ledger.HasSpooled(ctx, name)
}

func (l ledgerSpool) drop(ctx context.Context, names []string) error {
	if len(names) == 0 {
		return nil
	}
	return l.ledger.DropSpooled(ctx, names)
}

func (l ledgerSpool) before(ctx context.Context, t time.Time) ([]string, error) {
	names, err := l.ledger.SpooledBefore(ctx, t)
	if err != nil {
		return nil, err
	}
	return unneeded(ctx, l.ledger, names)
}

// unneeded reads the queue before the pending writes, which is the way that an entry moves.
func unneeded(ctx context.Context, l *ledger.Ledger, names []string) ([]string, error) {
	if len(names) == 0 {
		return nil, nil
	}
	needed, err := l.SpooledForChanges(ctx)
	if err != nil {
		return nil, err
	}
	channel, err := l.Channel(ctx)
	if err != nil {
		return nil, err
	}
	pending, err := l.Pending(ctx, channel.Revision)
	if err != nil {
		return nil, err
	}
	needed = append(needed, spooledIn(pending)...)
	slices.Sort(needed)
	return slices.DeleteFunc(names, func(name string) bool {
		_, found := slices.BinarySearch(needed, name)
		return found
	}), nil
}
