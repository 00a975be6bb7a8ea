package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/parallel"
)

type folder struct {
	dir string
	// turn queues this process's writers, so that they need not poll the lock.
	turn chan struct{}
}

// OpenFolder returns the store in dir, which the first write makes if need be.
// The files that it opens are *os.File.
func OpenFolder(dir string) (Store, error) {
	if dir == "" {
		return nil, fault.Input.Errorf("the store's folder has no name")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return nil, fault.Input.Errorf("the store %s is not a folder", dir)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("open the store: %w", err)
	}
	return &folder{dir: dir, turn: make(chan struct{}, 1)}, nil
}

func (f *folder) local(path string) string {
	return f.dir + string(filepath.Separator) + filepath.FromSlash(path)
}

func (f *folder) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	if err := errors.Join(ctx.Err(), checkPaths(path)); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(f.dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	// O_NONBLOCK, or opening a named pipe would wait for ever.
	file, err := root.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if isAbsent(err) {
		return nil, notExist(path)
	} else if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, errors.Join(notExist(path), err, file.Close())
	}
	return file, nil
}

// isAbsent reports whether an error of os.Root means that the tree has no such
// file. A link that leaves the tree is the one failure that has no errno.
func isAbsent(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return err != nil && (!ok || errors.Is(err, fs.ErrNotExist) ||
		errno == syscall.ENOTDIR || errno == syscall.ELOOP || errno == syscall.ENAMETOOLONG)
}

func (f *folder) List(ctx context.Context, prefix string, each func(Entry) error) error {
	prefix, err := folderPrefix(prefix)
	if err != nil {
		return err
	}
	root, err := os.OpenRoot(f.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer root.Close()
	return walk(ctx, root.FS(), prefix, each)
}

// walk lists regular files. What vanishes on the way was deleted by someone else.
func walk(ctx context.Context, tree fs.FS, prefix string, each func(Entry) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	entries, err := fs.ReadDir(tree, path.Clean(prefix))
	if err != nil && !isAbsent(err) {
		return err
	}
	for _, entry := range entries {
		if !ValidPath(entry.Name()) {
			continue
		}
		info, err := entry.Info()
		switch {
		case isAbsent(err):
			continue
		case err != nil:
		case info.IsDir():
			err = walk(ctx, tree, prefix+entry.Name()+"/", each)
		case info.Mode().IsRegular():
			err = each(Entry{Path: prefix + entry.Name(), Size: info.Size(), Modified: info.ModTime()})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Delete leaves emptied folders, since a writer may be about to use them.
func (f *folder) Delete(ctx context.Context, paths []string) error {
	if err := checkPaths(paths...); err != nil {
		return err
	}
	root, err := os.OpenRoot(f.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer root.Close()
	var mutex sync.Mutex
	dirs := map[string]bool{}
	err = parallel.Each(ctx, syncWorkers, paths, func(_ context.Context, _ int, file string) error {
		if err := root.Remove(file); isAbsent(err) {
			return nil
		} else if err != nil {
			return fmt.Errorf("delete %s: %w", file, err)
		}
		mutex.Lock()
		defer mutex.Unlock()
		dirs[path.Dir(file)] = true
		return nil
	})
	if err != nil {
		return err
	}
	return f.syncDirs(ctx, dirs)
}
