// Package store keeps the published tree in a folder or an S3 bucket.
// Begin with [Store.Write], which states what both guarantee.
package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// ErrConflict means that a create-only file already exists with other bytes.
var ErrConflict = errors.New("the store already holds other bytes")

// Entry is a stored file.
type Entry struct {
	Path     string
	Size     int64
	Modified time.Time
}

// Store is a tree of files, safe for use by many goroutines and processes.
// Paths are slash-separated and relative, and no part starts with a dot.
type Store interface {
	// Open fails with fs.ErrNotExist when the file is absent.
	Open(ctx context.Context, path string) (io.ReadCloser, error)

	// Write makes every file of a phase visible and durable before any of the
	// next becomes visible (invariant 3 of docs/format.md). Each file appears atomically.
	//
	// A file without Replace is create-only: finding the same bytes is success,
	// and finding others is ErrConflict, except that a damaged
	// content-addressed file is overwritten.
	//
	// Before it replaces files, Write calls guard, unless that is nil, to ask
	// whether this write is still the newest, and stops with the guard's error
	// if not. It may ask many times. The guard must not write to the store.
	Write(ctx context.Context, phases [][]File, guard func(context.Context) error) error

	// List calls each for every file under a folder, or under "" for all, one
	// at a time and in no set order.
	List(ctx context.Context, prefix string, each func(Entry) error) error

	// Delete removes files in no set order. An absent file is success.
	Delete(ctx context.Context, paths []string) error
}

// IsBucket reports whether a location is an s3:// URL.
func IsBucket(location string) bool { return strings.HasPrefix(strings.ToLower(location), "s3://") }

// Open returns the store at a folder or at s3://bucket/prefix. It modifies nothing.
func Open(ctx context.Context, location string, options S3Options) (Store, error) {
	scheme, rest, isURL := strings.Cut(location, "://")
	switch {
	case !isURL:
		return OpenFolder(location)
	case strings.EqualFold(scheme, "s3"):
		return openBucket(ctx, rest, options)
	}
	return nil, fault.Input.Errorf("a store is a folder or s3://bucket/prefix, not a %.20q URL", scheme)
}

// ValidPath reports whether a store can hold a file at path.
func ValidPath(path string) bool {
	return fs.ValidPath(path) && path[0] != '.' && !strings.Contains(path, "/.") &&
		!strings.ContainsFunc(path, func(r rune) bool { return r < ' ' || r == '\\' || r == ':' })
}

func checkPaths(paths ...string) error {
	for _, path := range paths {
		if !ValidPath(path) {
			return fmt.Errorf("illegal path %.300q in a store: %w", path, fs.ErrInvalid)
		}
	}
	return nil
}

// checkPhases refuses a bad path before anything is written, and counts the files.
func checkPhases(phases [][]File) (count int, err error) {
	for _, phase := range phases {
		for i := range phase {
			if err := checkPaths(phase[i].Path); err != nil {
				return 0, err
			}
		}
		count += len(phase)
	}
	return count, nil
}

// folderPrefix returns "" or a checked folder that ends in a slash.
func folderPrefix(prefix string) (string, error) {
	if prefix == "" {
		return "", nil
	}
	prefix = strings.TrimSuffix(prefix, "/")
	return prefix + "/", checkPaths(prefix)
}

func notExist(path string) error { return &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist} }
