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

// shelf keeps large files for a while, so that ranges, retries and other clients
// cost no second download. Nobody reads a file before it is complete and verified.
type shelf struct {
	filling sync.WaitGroup

	mu     sync.Mutex
	items  map[string]*item
	idle   []*item // oldest first
	closed bool
}

type item struct {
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

func newShelf() *shelf { return &shelf{items: map[string]*item{}} }

// resource is the file that fill writes. Files with one tag are the same file.
func (s *shelf) resource(tag string, size int64, fill func(*os.File) error) resource {
	return resource{tag: tag, size: size, open: func(ctx context.Context) (*io.SectionReader, func(), error) {
		it := s.take(tag, fill)
		if it == nil {
			return nil, nil, errors.New("the proxy is stopping")
		}
		var err error
		select {
		case <-it.done:
			err = it.err
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			s.release(it)
			return nil, nil, err
		}
		return io.NewSectionReader(it.file, 0, it.size), func() { s.release(it) }, nil
	}}
}

func (s *shelf) take(tag string, fill func(*os.File) error) *item {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	it := s.items[tag]
	if it == nil {
		it = &item{tag: tag, users: 1, done: make(chan struct{})}
		s.items[tag] = it
		s.filling.Go(func() { s.fill(it, fill) })
	}
	s.wake(it)
	it.users++
	return it
}

func (s *shelf) fill(it *item, fill func(*os.File) error) {
	defer s.release(it)
	defer close(it.done)
	if it.file, it.err = os.CreateTemp("", "tufshard-proxy-*"); it.err == nil {
		// Where an open file can lose its name, nothing can change it or leave it behind.
		it.unlinked = os.Remove(it.file.Name()) == nil
		it.err = fill(it.file)
	}
	if it.err == nil {
		it.size, it.err = it.file.Seek(0, io.SeekEnd)
	}
	if it.err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.items, it.tag) // so that the next request tries again
	}
}

func (s *shelf) release(it *item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if it.users--; it.users > 0 {
		return
	}
	if it.err != nil || s.closed {
		s.discard(it)
		return
	}
	s.idle = append(s.idle, it)
	it.expiry = time.AfterFunc(maxIdleTime, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if slices.Contains(s.idle, it) {
			s.discard(it)
		}
	})
	for len(s.idle) > maxIdleFiles || len(s.idle) > 1 && s.idleBytes() > maxIdleBytes {
		s.discard(s.idle[0])
	}
}

func (s *shelf) idleBytes() (total int64) {
	for _, it := range s.idle {
		total += it.size
	}
	return total
}

// wake and discard need s.mu.
func (s *shelf) wake(it *item) {
	if i := slices.Index(s.idle, it); i >= 0 {
		it.expiry.Stop()
		s.idle = slices.Delete(s.idle, i, i+1)
	}
}

func (s *shelf) discard(it *item) {
	s.wake(it)
	if s.items[it.tag] == it {
		delete(s.items, it.tag)
	}
	if it.file != nil && it.file.Close() == nil && !it.unlinked {
		_ = os.Remove(it.file.Name())
	}
}

func (s *shelf) close() {
	s.mu.Lock()
	s.closed = true
	for len(s.idle) > 0 {
		s.discard(s.idle[0])
	}
	s.mu.Unlock()
	s.filling.Wait()
}
