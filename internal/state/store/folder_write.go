package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"runtime"
	"slices"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/parallel"
)

// A write of more than bulkFiles syncs the whole file system once, where that
// is possible. A smaller one syncs its own files, all at once so that they
// share a journal commit, and so does not wait for other programs' data.
const (
	bulkFiles   = 64
	syncWorkers = 16
)

// pending is a file on its way into a folder.
type pending struct {
	*File
	present bool // it is create-only, and its bytes are there already
	temp    string
}

// folderWrite is one call of Write. It first makes every file durable in a
// scratch folder, so that a phase costs only its renames and one round of syncs.
type folderWrite struct {
	*folder
	workers int
	bulk    bool
	scratch *scratch
	known   map[string]bool // folders seen to be inside the tree
}

func (f *folder) Write(ctx context.Context, phases [][]File, guard func(context.Context) error) error {
	count, err := checkPhases(phases)
	if count == 0 {
		return err
	}
	w := folderWrite{folder: f, workers: syncWorkers, known: map[string]bool{".": true}}
	if w.bulk = canSyncAll && count > bulkFiles; w.bulk {
		w.workers = min(runtime.GOMAXPROCS(0), syncWorkers)
	}
	files := make([]*pending, 0, count)
	for _, phase := range phases {
		for i := range phase {
			files = append(files, &pending{File: &phase[i]})
		}
	}
	defer func() { w.scratch.remove() }()
	if err := w.prepare(ctx, files); err != nil {
		return err
	}
	for _, phase := range phases {
		if err := w.commit(ctx, files[:len(phase)], guard); err != nil {
			return err
		}
		files = files[len(phase):]
	}
	return nil
}

func (w *folderWrite) prepare(ctx context.Context, files []*pending) error {
	if err := w.sweep(ctx); err != nil {
		return err
	}
	err := parallel.Each(ctx, w.workers, files, func(_ context.Context, _ int, p *pending) error { return p.failed(w.inspect(ctx, p)) })
	files = slices.DeleteFunc(slices.Clone(files), func(p *pending) bool { return p.present })
	if err != nil || len(files) == 0 {
		return err
	}
	if w.scratch, err = w.newScratch(ctx, w.bulk, w.workers); err != nil {
		return err
	}
	err = parallel.Numbered(ctx, w.workers, len(files), func(_ context.Context, worker, i int) (err error) {
		p := files[i]
		p.temp, err = w.scratch.add(worker, p.File)
		return p.failed(err)
	})
	if err == nil && w.bulk {
		return syncAll(w.dir)
	}
	return err
}

// inspect finds out early whether a create-only file is there or in conflict.
func (w *folderWrite) inspect(ctx context.Context, p *pending) error {
	if p.Replace {
		return nil
	}
	found, err := w.find(ctx, p.File)
	if found == different {
		return p.checkOverwrite()
	}
	p.present = found == same
	return err
}

// find is presenceIn, in one system call for the usual answers.
func (f *folder) find(ctx context.Context, file *File) (presence, error) {
	info, err := os.Lstat(f.local(file.Path))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return absent, nil
	case err != nil:
		return absent, err
	case info.Mode().IsRegular() && !file.mayHaveSize(info.Size()):
		return different, nil
	}
	found, err := file.presenceIn(ctx, f)
	if found == absent && err == nil {
		return different, nil // something that is no file of the tree
	}
	return found, err
}

func (w *folderWrite) commit(ctx context.Context, phase []*pending, guard func(context.Context) error) error {
	var created, replaced []*pending
	// A file that is present may come from a writer that died before its sync.
	dirs := map[string]bool{}
	for _, p := range phase {
		dir := path.Dir(p.Path)
		dirs[dir] = true
		if p.present {
			continue
		}
		if err := w.makeDir(dir, dirs); err != nil {
			return p.failed(err)
		}
		if p.Replace {
			replaced = append(replaced, p)
		} else {
			created = append(created, p)
		}
	}
	err := parallel.Each(ctx, w.workers, created, func(_ context.Context, _ int, p *pending) error { return p.failed(w.create(ctx, p)) })
	if err == nil && len(replaced) > 0 {
		err = w.replace(ctx, replaced, guard)
	}
	if err != nil {
		return err
	}
	return w.syncDirs(ctx, dirs)
}

func (w *folderWrite) create(ctx context.Context, p *pending) error {
	err := renameNew(p.temp, w.local(p.Path))
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := w.inspect(ctx, p); err != nil || p.present {
		return err
	}
	return atomicfile.Rename(p.temp, w.local(p.Path))
}

func (w *folderWrite) replace(ctx context.Context, files []*pending, guard func(context.Context) error) error {
	unlock, err := w.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if guard != nil {
		if err := guard(ctx); err != nil {
			return err
		}
	}
	// Freeing the old files can wait for the disk, so this takes more workers than cores.
	return parallel.Each(ctx, syncWorkers, files, func(_ context.Context, _ int, p *pending) error {
		// Whatever cannot be read is replaced too.
		if found, _ := w.find(ctx, p.File); found == same {
			return nil
		}
		return p.failed(atomicfile.Rename(p.temp, w.local(p.Path)))
	})
}
