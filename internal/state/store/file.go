package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// File is one file to write.
type File struct {
	Path string
	Data []byte
	// Source is a local file to copy instead of Data.
	Source string
	// Link allows a hard link to Source, which must then never change in place.
	Link bool
	// Replace marks a mutable file. Others are create-only.
	Replace bool
}

type memoryFile struct{ *bytes.Reader }

func (memoryFile) Close() error { return nil }

type content interface {
	io.ReadCloser
	io.ReaderAt
}

// content opens the bytes to write, and gives their length.
func (f *File) content() (content, int64, error) {
	if f.Source == "" {
		return memoryFile{bytes.NewReader(f.Data)}, int64(len(f.Data)), nil
	}
	info, err := os.Stat(f.Source)
	if err != nil {
		return nil, 0, err
	}
	if !info.Mode().IsRegular() {
		return nil, 0, fmt.Errorf("%s is not a regular file", f.Source)
	}
	source, err := os.Open(f.Source)
	if err != nil {
		return nil, 0, err
	}
	return source, info.Size(), nil
}

func (f *File) mayHaveSize(size int64) bool {
	if f.Source == "" {
		return size == int64(len(f.Data))
	}
	info, err := os.Stat(f.Source)
	return err != nil || size == info.Size()
}

// presence is what a store holds at a file's path.
type presence int

const (
	absent presence = iota
	same
	different
)

func (f *File) presenceIn(ctx context.Context, s Store) (presence, error) {
	stored, err := s.Open(ctx, f.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return absent, nil
	} else if err != nil {
		return absent, err
	}
	defer stored.Close()
	return f.compare(stored)
}

func (f *File) compare(stored io.Reader) (presence, error) {
	wanted, size, err := f.content()
	if err != nil {
		return absent, err
	}
	defer wanted.Close()
	// One byte more than the file, so that a longer one differs.
	chunk := min(size+1, 128<<10)
	want, have := make([]byte, chunk), make([]byte, chunk)
	for {
		n, err := fill(wanted, want)
		if err != nil {
			return absent, err
		}
		m, err := fill(stored, have)
		switch {
		case err != nil:
			return absent, err
		case !bytes.Equal(want[:n], have[:m]):
			return different, nil
		case n < len(want):
			return same, nil
		}
	}
}

// fill is io.ReadFull, except that a clean end is no error and a cut one is.
func fill(r io.Reader, buffer []byte) (n int, err error) {
	for n < len(buffer) && err == nil {
		var more int
		more, err = r.Read(buffer[n:])
		n += more
	}
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, err
}

// checkOverwrite decides about other bytes at a create-only path: under a
// content-addressed name they are damage, and anywhere else a conflict.
func (f *File) checkOverwrite() error {
	if layout.ContentAddressed(f.Path) {
		return nil
	}
	return ErrConflict
}

// failed names the file in an error. Nil stays nil.
func (f *File) failed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("write %s: %w", f.Path, err)
}
