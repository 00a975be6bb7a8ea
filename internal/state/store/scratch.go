package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
)

const scratchPrefix = ".tufshard-tmp-"

// scratch is a folder for one write's temporary files. Its writer holds its
// lock, so one that can be locked was left by a killed writer.
type scratch struct {
	dir    string
	lock   dirLock
	lanes  []string // in bulk, a folder per worker: a folder admits one creator at a time
	masked bool     // the umask hides new files from other users
	count  atomic.Int64
}

func (f *folder) newScratch(ctx context.Context, bulk bool, workers int) (*scratch, error) {
	if err := makeRoot(f.dir); err != nil {
		return nil, fmt.Errorf("make the store: %w", err)
	}
	// The store's lock keeps sweep away until the new folder has its own.
	unlock, err := f.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	dir := f.local(scratchPrefix + rand.Text())
	s := &scratch{dir: dir, lock: newDirLock(dir)}
	err = s.claim()
	for lane := 0; bulk && lane < workers && err == nil; lane++ {
		s.lanes = append(s.lanes, filepath.Join(dir, "."+strconv.Itoa(lane)))
		err = os.Mkdir(s.lanes[lane], dirMode)
	}
	if err != nil {
		s.remove()
		return nil, fmt.Errorf("write to the store: %w", err)
	}
	return s, nil
}

func (s *scratch) claim() error {
	if err := os.Mkdir(s.dir, dirMode); err != nil {
		return err
	}
	info, err := os.Stat(s.dir)
	if err != nil {
		return err
	}
	s.masked = info.Mode()&dirMode != dirMode
	return s.lock.Lock()
}

// remove is best effort, since the next write sweeps up what remains.
func (s *scratch) remove() {
	if s != nil {
		s.lock.release()
		_ = os.RemoveAll(s.dir)
	}
}

// sweep removes what killed writers left.
func (f *folder) sweep(ctx context.Context) error {
	entries, _ := os.ReadDir(f.dir) // the write itself reports an unusable folder
	entries = slices.DeleteFunc(entries, func(entry fs.DirEntry) bool {
		return !entry.IsDir() || !strings.HasPrefix(entry.Name(), scratchPrefix)
	})
	if len(entries) == 0 {
		return nil
	}
	unlock, err := f.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	for _, entry := range entries {
		left := scratch{dir: f.local(entry.Name()), lock: newDirLock(f.local(entry.Name()))}
		if orphaned, _ := left.lock.TryLock(); orphaned {
			left.remove()
		}
	}
	return nil
}

// add writes a temporary file. In bulk the caller syncs it; otherwise add does.
func (s *scratch) add(worker int, file *File) (temp string, err error) {
	dir, bulk := s.dir, s.lanes != nil
	if bulk {
		dir = s.lanes[worker]
	}
	temp = dir + string(filepath.Separator) + strconv.FormatInt(s.count.Add(1), 36)
	switch tree := filepath.Dir(s.dir); {
	case bulk && file.Source == "":
		return temp, writeUnsynced(temp, file.Data, s.masked)
	case strings.HasPrefix(file.Source, filepath.Join(tree, scratchPrefix)):
		return temp, linkWithin(tree, file.Source, temp)
	case !file.Link || !link(file.Source, temp):
		return temp, copyTo(temp, file, !bulk)
	case bulk || onWindows: // Windows syncs only what is open for writing
		return temp, nil
	}
	return temp, syncFile(temp)
}

// link declines a file that others cannot read, whose mode is not ours to change.
func link(source, temp string) bool {
	info, err := os.Lstat(source)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o444 == 0o444 && os.Link(source, temp) == nil
}

// linkWithin takes a file from a TempDir. Whoever writes to the store could put a symbolic link
// in its place, to have the publisher's keys published, so no path may lead out of the tree.
func linkWithin(tree, source, temp string) error {
	root, err := os.OpenRoot(tree)
	if err != nil {
		return err
	}
	defer root.Close()
	source, temp = filepath.Join(".", source[len(tree):]), filepath.Join(".", temp[len(tree):])
	if root.Link(source, temp) != nil { // some file systems have no links
		if err := root.Rename(source, temp); err != nil {
			return err
		}
	}
	file, err := root.OpenFile(temp, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	_ = file.Chmod(fileMode) // and some have no modes
	return errors.Join(file.Sync(), file.Close())
}

func copyTo(temp string, file *File, sync bool) error {
	content, _, err := file.content()
	if err != nil {
		return err
	}
	defer content.Close()
	out, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	_ = out.Chmod(fileMode) // some file systems have no modes
	if _, err = io.Copy(out, content); err == nil && sync {
		err = out.Sync()
	}
	return errors.Join(err, out.Close())
}

func syncFile(name string) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// TempDir returns a place for files that are to be linked into a store, or "" for the system's. In a folder
// store they get its group and security label, and the next write sweeps up after a kill.
func TempDir(ctx context.Context, s Store) (dir string, remove func(), err error) {
	f, isFolder := s.(*folder)
	if !isFolder {
		return "", func() {}, nil
	}
	made, err := f.newScratch(ctx, false, 0)
	if err != nil {
		return "", nil, err
	}
	return made.dir, made.remove, nil
}
