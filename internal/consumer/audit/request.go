package audit

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// maxFailures is how many requests in a row may go unanswered before the audit stops asking.
const maxFailures = 256

var errGaveUp = fault.Unavailable.Errorf("not requested, because the channel has stopped answering")

func (a *auditor) gaveUp() bool { return a.failures.Load() >= maxFailures }

// unanswered reports whether an error says nothing about the file.
func unanswered(err error) bool { return errors.Is(err, fault.Unavailable) && !transport.Missing(err) }

func (a *auditor) ask(request func() error) error {
	if a.gaveUp() {
		return errGaveUp
	}
	err := request()
	if unanswered(err) {
		a.failures.Add(1)
	} else if !a.gaveUp() {
		a.failures.Store(0)
	}
	return err
}

// get returns no body with an error.
func (a *auditor) get(ctx context.Context, request transport.Request) (body []byte, err error) {
	err = a.ask(func() error {
		response, err := a.site.Get(ctx, request)
		if body = response.Body; err == nil && request.Path == layout.Top.Bundle() {
			var caching cache.HTTPState
			caching.Update(response.Header, a.began)
			a.caching.CompareAndSwap(nil, &caching)
		}
		return err
	})
	return body, err
}

func (a *auditor) read(ctx context.Context, path string, limit int64) ([]byte, error) {
	return a.get(ctx, transport.Request{Path: path, Limit: limit})
}

func (a *auditor) stream(ctx context.Context, path string, limit int64, read func(io.Reader) error) error {
	return a.ask(func() error { return a.site.Stream(ctx, transport.Request{Path: path, Limit: limit}, read) })
}

var errWrongHash = errors.New("it is not the file that was signed: its SHA-256 differs")

// readHashed returns a file that is named after its hash.
func (a *auditor) readHashed(ctx context.Context, request transport.Request, sum [32]byte) ([]byte, error) {
	data, err := a.get(ctx, request)
	if err == nil && sha256.Sum256(data) != sum {
		return nil, errWrongHash
	}
	return data, err
}

// mayLag reports whether an honest CDN edge can still be behind what existed at a moment.
func (a *auditor) mayLag(since time.Time) bool {
	if since.After(a.began) {
		since = a.began
	}
	caching := a.caching.Load()
	return caching != nil && caching.ExplainsLag(since, a.began)
}
