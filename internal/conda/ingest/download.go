package ingest

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

const (
	// stallLimit is how long a server may send nothing.
	stallLimit = time.Minute
	attempts   = 3
)

var (
	errStalled = errors.New("the server sent nothing for a minute")
	errWebPage = errors.New("the server sent a web page, as some hosts do for an absent file or to sign in")
)

// isAbsent includes 403, which is a bucket's answer for a file that it lacks.
func isAbsent(status int) bool {
	return status == http.StatusNotFound || status == http.StatusGone || status == http.StatusForbidden
}

var tokenInPath = regexp.MustCompile(`^/t/[^/]+`)

// display leaves out every place where conda URLs carry secrets.
func display(address *url.URL) string {
	return (&url.URL{Scheme: address.Scheme, Host: address.Host, Path: tokenInPath.ReplaceAllString(address.Path, "")}).String()
}

// download tries again after a failure that may pass. status is 0 without an answer.
func download(ctx context.Context, client *http.Client, address *url.URL) (body io.ReadCloser, status int, err error) {
	for attempt := 1; ; attempt++ {
		body, status, err = get(ctx, cmp.Or(client, http.DefaultClient), address)
		if err == nil {
			return body, status, nil
		}
		if ctx.Err() != nil {
			return nil, 0, ctx.Err()
		}
		if attempt == attempts || status != 0 && status != http.StatusTooManyRequests && status != http.StatusRequestTimeout && status < 500 {
			return nil, status, fault.Unavailable.Errorf("%s: %w", display(address), err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(time.Duration(attempt) * 200 * time.Millisecond):
		}
	}
}

func get(ctx context.Context, client *http.Client, address *url.URL) (io.ReadCloser, int, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	body := &watchedBody{cancel: cancel, timer: time.AfterFunc(stallLimit, func() { cancel(errStalled) })}
	defer body.timer.Stop()
	request := &http.Request{Method: http.MethodGet, URL: address, Header: http.Header{"User-Agent": {"tufshard"}}}
	response, err := client.Do(request.WithContext(ctx))
	if err != nil {
		cancel(nil)
		return nil, 0, cmp.Or(errors.Unwrap(err), err) // the outer error repeats the URL, with its secrets
	}
	if response.StatusCode != http.StatusOK {
		defer cancel(nil)
		return nil, response.StatusCode, errors.Join(fmt.Errorf("the server answered %d", response.StatusCode), response.Body.Close())
	}
	body.body = response.Body
	peeked := bufio.NewReader(body)
	start, err := peeked.Peek(512)
	switch {
	case text.IsMarkup(start):
		return nil, response.StatusCode, errors.Join(errWebPage, body.Close())
	case err != nil && !errors.Is(err, io.EOF):
		return nil, 0, errors.Join(err, body.Close())
	}
	return struct {
		io.Reader
		io.Closer
	}{peeked, body}, response.StatusCode, nil
}

// watchedBody gives up on a server that stalls.
type watchedBody struct {
	body   io.ReadCloser
	timer  *time.Timer
	cancel context.CancelCauseFunc
}

func (w *watchedBody) Read(p []byte) (int, error) {
	w.timer.Reset(stallLimit)
	defer w.timer.Stop()
	n, err := w.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fault.Unavailable.Errorf("the download broke off: %s", err.Error()) // not wrapped: decoders take an early end for damage
	}
	return n, err
}

func (w *watchedBody) Close() error {
	defer w.cancel(nil)
	return w.body.Close()
}
