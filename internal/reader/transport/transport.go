// Package transport reads files from web servers and folders, within limits of
// size and time. It verifies nothing.
//
// Make one Client, then a Site for each place that holds a channel. Mirrors
// tries several sites in turn until the caller accepts what one of them sent.
//
// It pools connections itself (pool.go). With net/http's pool at its best setting, a
// warm refresh takes 1.3 times as long, and a cold fetch up to 1.07 times. A
// differential test holds the two to the same responses.
package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

// Defaults for Options.
const (
	DefaultConcurrency = 512
	DefaultTimeout     = 10 * time.Second
)

const (
	maxRedirects = 10
	// maxSettingsFile limits a CA file or .netrc.
	maxSettingsFile = 16 << 20
	// A server may send this much of a response before it is read. Files are
	// read hundreds at a time, so theirs is small.
	fileWindow   = 160 << 10
	streamWindow = 8 << 20
	// A file whose signed length is above wideFile is worth a connection with the larger window.
	wideFile = 4 * fileWindow
	// Only largeBodies responses of unknown length may grow past smallBody at once.
	smallBody   = 32 << 10
	largeBodies = 3
)

var (
	// ErrAbsent means that a site says it has no such file.
	ErrAbsent = errors.New("not found")
	// ErrForbidden is a 403, which is also how S3 says that a file is absent.
	ErrForbidden = errors.New("access denied")
	// ErrWebPage means that a web page came in place of the file. No file of a channel is one.
	ErrWebPage = errors.New("the server sent a web page")
)

// Missing reports whether err can stand for a file that need not exist.
func Missing(err error) bool {
	return errors.Is(err, ErrAbsent) || errors.Is(err, ErrForbidden) || errors.Is(err, ErrWebPage)
}

// Options configure a Client. The zero value works.
type Options struct {
	// Concurrency limits the requests in flight.
	Concurrency int
	// Timeout is how long a request may go without real progress.
	Timeout time.Duration
	// Window is how much of a file a server may send before it is read, if not the default.
	Window int
	// CAFile holds PEM certificates to trust beside the system's.
	CAFile string
	// Netrc names a .netrc file. The default is $NETRC, or the user's own.
	Netrc string
	// Folder, if set, opens the files of a site that is a folder, in place of the disk.
	Folder func(ctx context.Context, path string) (io.ReadCloser, error)
}

// Client holds the connections and limits that its sites share. It is safe for
// concurrent use.
type Client struct {
	files, streams *http.Client
	timeout        time.Duration
	netrc          func() (map[string]login, error)
	folder         func(context.Context, string) (io.ReadCloser, error)
	slots, large   semaphore
	requests       atomic.Int64
	received       atomic.Int64
}

// New returns a client that has not yet connected to anything.
func New(options Options) (*Client, error) {
	if options.Concurrency < 0 || options.Timeout < 0 {
		return nil, fault.Input.Errorf("concurrency and timeout cannot be negative")
	}
	roots, err := certificates(options.CAFile)
	if err != nil {
		return nil, err
	}
	c := &Client{
		timeout: cmp.Or(options.Timeout, DefaultTimeout),
		netrc:   netrcReader(options.Netrc),
		folder:  options.Folder,
		slots:   make(semaphore, cmp.Or(options.Concurrency, DefaultConcurrency)),
		large:   make(semaphore, largeBodies),
	}
	c.files, c.streams = c.httpClient(roots, cmp.Or(options.Window, fileWindow)), c.httpClient(roots, streamWindow)
	return c, nil
}

// Traffic counts the requests made and the bytes of the bodies received.
func (c *Client) Traffic() (requests, bytes int64) { return c.requests.Load(), c.received.Load() }

// Close drops the connections that are idle.
func (c *Client) Close() {
	c.files.CloseIdleConnections()
	c.streams.CloseIdleConnections()
}

func (c *Client) httpClient(roots *x509.CertPool, window int) *http.Client {
	dialer := &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            dialBatched,
		TLSClientConfig:        &tls.Config{RootCAs: roots},
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxResponseHeaderBytes: 64 << 10,
		HTTP2: &http.HTTP2Config{
			MaxReceiveBufferPerStream: window,
			SendPingTimeout:           3 * c.timeout,
			PingTimeout:               c.timeout,
		},
	}
	return &http.Client{Transport: &pools{dialer: dialer, timeout: c.timeout}, CheckRedirect: checkRedirect}
}

// checkRedirect is stricter than net/http, which lets credentials follow a
// redirect to a subdomain, another port or plain HTTP.
func checkRedirect(next *http.Request, via []*http.Request) error {
	if len(via) > maxRedirects {
		return permanent{errors.New("too many redirects")}
	}
	next.Header.Del("Referer")
	if origin(next.URL) != origin(via[0].URL) {
		next.Header.Del("Authorization")
	}
	return nil
}

func certificates(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := text.ReadFile(file, maxSettingsFile)
	if err != nil {
		return nil, fault.Input.Errorf("read the CA file: %w", err)
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	if !pool.AppendCertsFromPEM(pem) {
		return nil, fault.Input.Errorf("%s holds no PEM certificate", file)
	}
	return pool, nil
}

// Concurrency is how many requests may be in flight.
func (c *Client) Concurrency() int { return cap(c.slots) }
