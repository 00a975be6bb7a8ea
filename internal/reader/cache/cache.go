// Package cache keeps a client's trusted state and its copies of files.
//
// Trusted state is one synced file for each channel. Everything else is a copy
// that may vanish or be damaged: writing one never fails the caller, and reading
// one proves nothing until it is checked. Many processes may share a cache.
package cache

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
)

// maxCopy limits what is read back from the cache.
const maxCopy = 256 << 20

// Cache is a cache folder. The zero value keeps nothing on disk.
type Cache struct{ dir string }

// DefaultDir is tufshard's place in the user's cache folder.
func DefaultDir() (string, error) {
	dir, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("no cache folder: %w; name one with --cache", err)
	}
	return filepath.Join(dir, "tufshard"), nil
}

// At returns the cache in dir, which need not exist. An empty dir keeps nothing.
func At(dir string) Cache {
	if dir == "" {
		return Cache{}
	}
	return Cache{filepath.Join(dir, "v1")}
}

// OnDisk is false for a cache that keeps nothing.
func (c Cache) OnDisk() bool { return c.dir != "" }

func (c Cache) contentDir() string  { return filepath.Join(c.dir, "content") }
func (c Cache) channelsDir() string { return filepath.Join(c.dir, "channels") }

func (c Cache) contentFile(sum [32]byte) string {
	return filepath.Join(c.dir, "content", hex.EncodeToString(sum[:]))
}

// Content returns the bytes that have this SHA-256, or nil.
func (c Cache) Content(sum [32]byte) []byte {
	if c.dir == "" {
		return nil
	}
	data, _ := readCopy(c.contentFile(sum))
	if data == nil || sha256.Sum256(data) != sum {
		return nil
	}
	return data
}

// Has reports whether Content is likely to return something.
func (c Cache) Has(sum [32]byte) bool {
	if c.dir == "" {
		return false
	}
	_, err := os.Stat(c.contentFile(sum))
	return err == nil
}

// Keep stores verified bytes under their SHA-256.
func (c Cache) Keep(sum [32]byte, data []byte) {
	if c.dir != "" {
		_, _ = writeCopy(c.contentFile(sum), data)
	}
}

func readCopy(name string) ([]byte, fs.FileInfo) {
	file, err := os.OpenFile(name, os.O_RDONLY|openQuickly, 0)
	if err != nil {
		return nil, nil
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() > maxCopy {
		return nil, nil
	}
	data := make([]byte, info.Size())
	if _, err := file.ReadAt(data, 0); err != nil {
		return nil, nil
	}
	return data, info
}

// writeCopy creates a new file in place, since a reader takes half a file for a
// damaged one. It replaces an old file atomically, so as not to spoil a good copy.
func writeCopy(name string, data []byte) (fs.FileInfo, error) {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL|openQuickly, 0o644)
	if err == nil {
		return fill(file, data)
	}
	if !errors.Is(err, fs.ErrExist) {
		if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
			return nil, err
		}
	}
	if err := atomicfile.WriteBytes(name, atomicfile.Options{Mode: 0o600}, data); err != nil {
		return nil, err
	}
	return os.Stat(name)
}

func fill(file *os.File, data []byte) (fs.FileInfo, error) {
	_, writeErr := file.Write(data)
	info, statErr := file.Stat()
	return info, errors.Join(writeErr, statErr, file.Close())
}
