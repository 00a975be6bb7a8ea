package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/parallel"
)

// A web server must be able to read the tree, whatever the publisher's umask.
const (
	fileMode = 0o644
	dirMode  = 0o755
)

const onWindows = runtime.GOOS == "windows"

// makeRoot makes the store's own folder and its missing parents, durably.
func makeRoot(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || filepath.Dir(dir) == dir {
		return err
	}
	if err := makeRoot(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, dirMode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return errors.Join(openToAll(dir), atomicfile.SyncDir(filepath.Dir(dir)))
}

// makeDir makes a folder of the tree, and adds those that it changed to dirty.
func (w *folderWrite) makeDir(dir string, dirty map[string]bool) error {
	if w.known[dir] {
		return nil
	}
	parent := path.Dir(dir)
	if err := w.makeDir(parent, dirty); err != nil {
		return err
	}
	err := os.Mkdir(w.local(dir), dirMode)
	if errors.Is(err, fs.ErrExist) {
		err = w.checkInside(dir)
	} else if err == nil {
		dirty[parent] = true
		if w.scratch.masked {
			err = openToAll(w.local(dir))
		}
	}
	w.known[dir] = err == nil
	return err
}

// checkInside refuses to write through a link that leaves the tree.
func (f *folder) checkInside(dir string) error {
	if info, err := os.Lstat(f.local(dir)); err != nil || info.IsDir() {
		return err
	}
	target, err := os.OpenInRoot(f.dir, dir+"/.")
	if err != nil {
		return fmt.Errorf("%s is not a folder inside the store: %w", dir, err)
	}
	return target.Close()
}

// openToAll adds to a folder's mode, which keeps an inherited setgid bit.
func openToAll(dir string) error {
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&dirMode == dirMode {
		return err
	}
	return os.Chmod(dir, info.Mode()|dirMode)
}

func (f *folder) syncDirs(ctx context.Context, dirs map[string]bool) error {
	if canSyncAll && len(dirs) > bulkFiles {
		return syncAll(f.dir)
	}
	return parallel.Each(ctx, syncWorkers, slices.Collect(maps.Keys(dirs)), func(_ context.Context, _ int, dir string) error {
		return atomicfile.SyncDir(f.local(dir))
	})
}
