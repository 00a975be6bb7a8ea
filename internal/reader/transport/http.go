package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
)

const (
	maxTries     = 4
	firstBackoff = 50 * time.Millisecond
	// maxRetryAfter is the longest pause that a server may ask for.
	maxRetryAfter = time.Minute
	// maxErrorPage is how much of an error's body is read to keep its connection.
	maxErrorPage = 8 << 10
)

// transient is a failure that another try may not meet.
type transient struct {
	error
	retryAfter time.Duration
}

func (t transient) Unwrap() error { return t.error }

// permanent is a failure inside net/http that another try would repeat.
type permanent struct{ error }

func (s *Site) retry(ctx context.Context, try func() (Response, error)) (Response, error) {
	backoff := firstBackoff
	for n := 1; ; n++ {
		response, err := try()
		if err != nil && ctx.Err() != nil {
			return Response{}, ctx.Err()
		}
		failure, ok := errors.AsType[transient](err)
		if !ok {
			return response, err
		}
		slow := errors.Is(err, errTrickle) || n > 1 && (errors.Is(err, errSilent) || errors.Is(err, context.DeadlineExceeded))
		if slow || n == maxTries || failure.retryAfter > maxRetryAfter {
			s.failedAt.Store(time.Now().UnixNano())
			return Response{}, fault.Unavailable.Errorf("%s", s.scrub(err.Error()))
		}
		select {
		case <-time.After(max(failure.retryAfter, backoff/2) + rand.N(backoff)):
			backoff *= 4
		case <-ctx.Done():
		}
	}
}

func (s *Site) request(ctx context.Context, via *http.Client, request Request, consume consumer) (Response, error) {
	ctx, watch := s.client.watch(ctx, via == s.client.streams)
	defer watch.end()
	outgoing, err := s.newRequest(ctx, request)
	if err != nil {
		return Response{}, fault.Input.Errorf("not a valid URL")
	}
	incoming, err := via.Do(outgoing)
	if err != nil {
		return Response{}, s.connectionError(ctx, err)
	}
	defer incoming.Body.Close()
	switch conditional := request.ETag != "" || request.Modified != ""; {
	case incoming.StatusCode == http.StatusNotModified && conditional:
		return Response{NotModified: true, Header: incoming.Header}, nil
	case incoming.StatusCode != http.StatusOK:
		_, _ = io.CopyN(io.Discard, incoming.Body, maxErrorPage)
		return Response{}, statusError(incoming)
	}
	body, size, err := bodyOf(incoming, watchedBody{incoming.Body, watch}, request)
	if err == nil {
		err = consume(ctx, body, size)
	}
	if err != nil && ctx.Err() != nil {
		err = transient{error: context.Cause(ctx)}
	}
	return Response{Header: incoming.Header}, err
}

func (s *Site) newRequest(ctx context.Context, request Request) (*http.Request, error) {
	header, query := http.Header{"User-Agent": {"tufshard"}, "Accept-Encoding": {"identity, gzip"}}, ""
	set := func(key, value string) {
		if value != "" {
			header[key] = []string{value}
		}
	}
	set("Authorization", s.authorization)
	set("If-None-Match", request.ETag)
	if request.ETag == "" {
		set("If-Modified-Since", request.Modified)
	}
	if request.Fresh {
		// Most CDNs ignore the headers, but do not know this URL.
		set("Cache-Control", "no-cache")
		set("Pragma", "no-cache")
		query = "fresh=" + strconv.FormatUint(rand.Uint64(), 36)
	}
	outgoing, err := http.NewRequestWithContext(ctx, http.MethodGet, s.requestURL(request, query), nil)
	if err == nil {
		outgoing.Header = header
	}
	return outgoing, err
}

func (s *Site) connectionError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return transient{error: context.Cause(ctx)}
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err // the wrapper repeats the URL
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fault.Unavailable.Errorf("%w; name a private certificate authority with --ca-file", err)
	}
	if _, ok := errors.AsType[permanent](err); ok {
		return fault.Unavailable.Errorf("%s", s.scrub(err.Error()))
	}
	return transient{error: err}
}

func statusError(response *http.Response) error {
	switch code := response.StatusCode; code {
	case http.StatusNotFound, http.StatusGone:
		return fault.Unavailable.Errorf("%w (HTTP %d)", ErrAbsent, code)
	case http.StatusForbidden:
		return fault.Unavailable.Errorf("%w (HTTP 403); check the credentials, and that the file exists", ErrForbidden)
	case http.StatusUnauthorized:
		return fault.Unavailable.Errorf("HTTP 401; give a valid token, or a password in the URL or in .netrc")
	case http.StatusRequestTimeout, http.StatusTooManyRequests, http.StatusInternalServerError,
		http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout,
		520, 521, 522, 523, 524: // Cloudflare's, for an origin that fails
		return transient{fmt.Errorf("HTTP %d %s", code, cmp.Or(http.StatusText(code), "from the CDN")), retryAfter(response.Header)}
	default:
		return fault.Unavailable.Errorf("HTTP %d %s", code, http.StatusText(code))
	}
}

func retryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(value); err == nil {
		return time.Until(date)
	}
	return 0
}
