package proxy

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"time"
)

// Limits on the files that nobody is reading. The newest stays whatever its size.
const (
	maxIdleFiles = 128
	maxIdleBytes = 2 << 30
	maxIdleTime  = 10 * time.Minute
)

// tempFiles keeps large files for a while, so that ranges, retries and other clients
// cost no second download. Nobody reads a file before it is complete and verified.
type tempFiles struct {
	filling sync.WaitGroup

	mu     sync.Mutex
	byTag  map[string]*tempFile
	idle   []*tempFile // oldest first
	closed bool
}

type tempFile struct {
	tag    string
	users  int
	expiry *time.Timer

	// done is closed once the rest is set.
	done     chan struct{}
	err      error
	file     *os.File
	size     int64
	unlinked bool
}

func newTempFiles() *tempFiles { return &tempFiles{byTag: map[string]*tempFile{}} }

// resource is the file that fill writes. Files with one tag are the same file.
func (t *tempFiles) resource(tag string, size int64, fill func(*os.File) error) resource {
	return resource{tag: tag, size: size, open: func(ctx context.Context) (*io.SectionReader, func(), error) {
		f := t.take(tag, fill)
		if f == nil {
			return nil, nil, errors.New("the proxy is stopping")
		}
		var err error
		select {
		case <-f.done:
			err = f.err
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			t.release(f)
			return nil, nil, err
		}
		return io.NewSectionReader(f.file, 0, f.size), func() { t.release(f) }, nil
	}}
}

func (t *tempFiles) take(tag string, fill func(*os.File) error) *tempFile {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	f := t.byTag[tag]
	if f == nil {
		f = &tempFile{tag: tag, users: 1, done: make(chan struct{})}
		t.byTag[tag] = f
		t.filling.Go(func() { t.fill(f, fill) })
	}
	t.leaveIdle(f)
	f.users++
	return f
}

func (t *tempFiles) fill(f *tempFile, fill func(*os.File) error) {
	defer t.release(f)
	defer close(f.done)
	if f.file, f.err = os.CreateTemp("", "tufshard-proxy-*"); f.err == nil {
		// Where an open file can lose its name, nothing can change it or leave it behind.
		f.unlinked = os.Remove(f.file.Name()) == nil
		f.err = fill(f.file)
	}
	if f.err == nil {
		f.size, f.err = f.file.Seek(0, io.SeekEnd)
	}
	if f.err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.byTag, f.tag) // so that the next request tries again
	}
}

func (t *tempFiles) release(f *tempFile) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.users--; f.users > 0 {
		return
	}
	if f.err != nil || t.closed {
		t.discard(f)
		return
	}
	t.idle = append(t.idle, f)
	f.expiry = time.AfterFunc(maxIdleTime, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if slices.Contains(t.idle, f) {
			t.discard(f)
		}
	})
	for len(t.idle) > maxIdleFiles || len(t.idle) > 1 && t.idleBytes() > maxIdleBytes {
		t.discard(t.idle[0])
	}
}

func (t *tempFiles) idleBytes() (total int64) {
	for _, f := range t.idle {
		total += f.size
	}
	return total
}

// leaveIdle and discard need t.mu.
func (t *tempFiles) leaveIdle(f *tempFile) {
	if i := slices.Index(t.idle, f); i >= 0 {
		f.expiry.Stop()
		t.idle = slices.Delete(t.idle, i, i+1)
	}
}

func (t *tempFiles) discard(f *tempFile) {
	t.leaveIdle(f)
	if t.byTag[f.tag] == f {
		delete(t.byTag, f.tag)
	}
	if f.file != nil && f.file.Close() == nil && !f.unlinked {
		_ = os.Remove(f.file.Name())
	}
}

func (t *tempFiles) close() {
	t.mu.Lock()
	t.closed = true
	for len(t.idle) > 0 {
		t.discard(t.idle[0])
	}
	t.mu.Unlock()
	t.filling.Wait()
}
