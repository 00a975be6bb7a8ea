package transport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// Request asks for one file.
type Request struct {
	// Path is slash-separated, relative to the site, and not escaped.
	Path string
	// Escaped says that Path is escaped after all, as a name with a slash in it must be.
	Escaped bool
	// Limit is the most bytes to accept. More is a verification failure.
	Limit int64
	// Signed says that Limit is the file's signed length, not a generous bound.
	Signed bool
	// ETag and Modified make the request conditional.
	ETag, Modified string
	// Fresh asks caches on the way to stand aside.
	Fresh bool
	// Inspect, if set, judges the body while it still counts against the limit on
	// large bodies, so that they cannot pile up behind a slow check.
	Inspect func(body []byte) error
}

// Response is a file, or word that the caller's copy is current.
type Response struct {
	Body        []byte
	NotModified bool
	// Header is nil for a file from a folder.
	Header http.Header
}

// Get reads a whole file, trying again after failures that may pass.
func (s *Site) Get(ctx context.Context, request Request) (Response, error) {
	var body []byte
	via := s.client.files
	if request.Signed && request.Limit > wideFile {
		via = s.client.streams
	}
	response, err := s.do(ctx, via, request, func(ctx context.Context, r io.Reader, size int64) (err error) {
		body, err = s.client.readAll(ctx, r, size, request)
		return err
	})
	if err == nil {
		response.Body = body
	}
	return response, err
}

// Prepare opens spare connections for a burst of requests that is about to come.
func (s *Site) Prepare() {
	if s.base != nil && cap(s.client.slots) > firstStreams {
		s.client.files.Transport.(*pools).of(s.base).prepare()
	}
}

// Stream passes a file of any size to read. After a failure that may pass, it
// calls read again with the file from its start.
func (s *Site) Stream(ctx context.Context, request Request, read func(io.Reader) error) error {
	_, err := s.do(ctx, s.client.streams, request, func(_ context.Context, r io.Reader, _ int64) error { return read(r) })
	return err
}

// consumer reads a body whose announced size is -1 if unknown.
type consumer func(ctx context.Context, body io.Reader, size int64) error

func (s *Site) do(ctx context.Context, via *http.Client, request Request, consume consumer) (Response, error) {
	if !fs.ValidPath(request.Path) {
		return Response{}, fault.Input.Errorf("%q is not a path inside a channel", request.Path)
	}
	limited := func(ctx context.Context, body io.Reader, size int64) error {
		if size > request.Limit {
			return tooLong(request.Limit)
		}
		return consume(ctx, &limitedBody{body: body, limit: request.Limit}, size)
	}
	response, err := s.retry(ctx, func() (Response, error) {
		if err := s.client.slots.acquire(ctx); err != nil {
			return Response{}, err
		}
		defer s.client.slots.release()
		s.client.requests.Add(1)
		if s.base == nil {
			return Response{}, s.readFile(ctx, request.Path, limited)
		}
		return s.request(ctx, via, request, limited)
	})
	if err != nil {
		return Response{}, fmt.Errorf("%s: %w", s.URL(request.Path), err)
	}
	return response, nil
}

func (s *Site) readFile(ctx context.Context, path string, consume consumer) error {
	if open := s.client.folder; open != nil {
		file, err := open(ctx, path)
		if errors.Is(err, fs.ErrNotExist) {
			err = ErrAbsent
		}
		if err != nil {
			return fault.Unavailable.Wrap(err)
		}
		defer file.Close()
		return consume(ctx, file, -1)
	}
	local, err := filepath.Localize(path)
	if err != nil {
		return fault.Unavailable.Wrap(ErrAbsent) // no file can have this name here
	}
	name := filepath.Join(s.folder, local)
	info, err := os.Stat(name) // opening a named pipe would block
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || err == nil && !info.Mode().IsRegular() {
		return fault.Unavailable.Wrap(ErrAbsent)
	}
	file, err := os.Open(name)
	if err != nil {
		return fault.Unavailable.Wrap(err)
	}
	defer file.Close()
	if info, err = file.Stat(); err != nil {
		return fault.Unavailable.Wrap(err)
	}
	return consume(ctx, countedBody{file, &s.client.received}, info.Size())
}

type countedBody struct {
	io.Reader
	total *atomic.Int64
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	b.total.Add(int64(n))
	return n, err
}

// readAll lets only a few bodies of unsigned length grow large at once, so that
// endless data on hundreds of requests cannot add up.
func (c *Client) readAll(ctx context.Context, body io.Reader, size int64, request Request) ([]byte, error) {
	var buffer bytes.Buffer
	if !request.Signed {
		buffer.Grow(int(min(max(size, 0), smallBody)) + bytes.MinRead)
		if n, err := buffer.ReadFrom(io.LimitReader(body, smallBody)); err != nil {
			return nil, err
		} else if n < smallBody {
			return buffer.Bytes(), request.inspect(ctx, buffer.Bytes())
		}
		if err := c.acquireLarge(ctx); err != nil {
			return nil, err
		}
		defer c.large.release()
	}
	buffer.Grow(int(max(size, 0)) + bytes.MinRead)
	if _, err := buffer.ReadFrom(body); err != nil {
		return nil, err
	}
	return buffer.Bytes(), request.inspect(ctx, buffer.Bytes())
}

func (r Request) inspect(ctx context.Context, body []byte) error {
	if r.Inspect == nil {
		return nil
	}
	watchOf(ctx).pause()
	return r.Inspect(body)
}

func (c *Client) acquireLarge(ctx context.Context) error {
	watchOf(ctx).pause()
	defer watchOf(ctx).resume()
	return c.large.acquire(ctx)
}

type limitedBody struct {
	body        io.Reader
	limit, read int64
}

func (l *limitedBody) Read(p []byte) (int, error) {
	n, err := l.body.Read(p)
	if l.read += int64(n); l.read > l.limit {
		return 0, tooLong(l.limit)
	}
	return n, err
}

func tooLong(limit int64) error {
	return fault.Verification.Errorf("the file is longer than the %d bytes allowed", limit)
}
