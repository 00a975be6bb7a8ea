// Package atomicfile replaces a file whole or not at all: it writes under a
// temporary name, and renames.
package atomicfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"time"
)

// Suffix ends the name of every temporary file, which a kill may leave behind.
const Suffix = ".tmp"

// Options say how a file is written. The zero value is as os.Create would do it.
type Options struct {
	// Mode, if set, holds whatever the umask.
	Mode fs.FileMode
	// Durable makes the content and the name outlast a loss of power.
	Durable bool
	// TempDir stands in for the file's own folder. It must be on the same file system.
	TempDir string
}

// File is a file that does not have its name yet. Defer Discard, and end with Commit.
type File struct {
	*os.File
	path    string
	durable bool
	finish  func() error
}

// Create begins the file that is to replace path.
func Create(path string, options Options) (*File, error) {
	dir, mode := options.TempDir, options.Mode
	if dir == "" {
		dir = filepath.Dir(path)
	}
	if mode == 0 {
		mode = 0o666
	}
	temp, err := os.OpenFile(filepath.Join(dir, fmt.Sprintf(".tufshard-%x%s", rand.Uint64(), Suffix)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return nil, err
	}
	file := &File{temp, path, options.Durable, sync.OnceValue(func() (err error) {
		if options.Durable {
			err = temp.Sync()
		}
		return errors.Join(err, temp.Close())
	})}
	if options.Mode&0o077 != 0 {
		if err := temp.Chmod(mode); err != nil {
			file.Discard()
			return nil, err
		}
	}
	return file, nil
}

// Finish closes the file, which is when some file systems first report a full disk.
// Commit does it too; call it to know that several files are whole before any has its name.
func (f *File) Finish() error { return f.finish() }

// Commit closes the file and gives it its name.
func (f *File) Commit() error {
	err := f.Finish()
	if err == nil {
		err = Rename(f.Name(), f.path)
	}
	if err != nil || !f.durable {
		return err
	}
	// The file is in place. Some mounts cannot sync a folder, and a drop box cannot be opened.
	err = SyncDir(filepath.Dir(f.path))
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) || errors.Is(err, fs.ErrPermission) {
		return nil
	}
	return err
}

// Discard removes the file, unless it was committed.
func (f *File) Discard() {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// Write replaces path with what write makes, if that succeeds.
func Write(path string, options Options, write func(io.Writer) error) error {
	file, err := Create(path, options)
	if err != nil {
		return err
	}
	defer file.Discard()
	if err := write(file); err != nil {
		return err
	}
	return file.Commit()
}

// WriteBytes is Write for content in memory.
func WriteBytes(path string, options Options, data []byte) error {
	return Write(path, options, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// WriteSettings replaces a file that its user also looks after. It writes through a symbolic
// link, makes the folder, and keeps the file's permissions, less those that allowed lacks.
func WriteSettings(path string, allowed fs.FileMode, data []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	mode := fs.FileMode(0o644)
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode().Perm()
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return WriteBytes(path, Options{Mode: mode & allowed, Durable: true}, data)
}

// Rename replaces a file. On Windows it waits a few seconds for readers, who block that.
func Rename(from, to string) error {
	err := os.Rename(from, to)
	for wait := time.Millisecond; runtime.GOOS == "windows" && err != nil && wait < 4*time.Second; wait *= 2 {
		time.Sleep(wait)
		err = os.Rename(from, to)
	}
	return err
}

// SyncDir makes a folder's names durable. Windows has no way to.
func SyncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
