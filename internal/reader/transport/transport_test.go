package transport

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func siteAt(t *testing.T, location, token string, options Options) *Site {
	t.Helper()
	client, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	site, err := client.Site(location, token)
	if err != nil {
		t.Fatal(err)
	}
	return site
}

func get(t *testing.T, site *Site, path string) (string, error) {
	response, err := site.Get(t.Context(), Request{Path: path, Limit: 1 << 20})
	return string(response.Body), err
}

func writeFile(t *testing.T, name, text string) string {
	name = filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestRetries(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		status, failures, tries int
		retryAfter              string
		ok                      bool
	}{
		"passing":      {status: 503, failures: 2, tries: 3, ok: true},
		"a CDN's":      {status: 522, failures: 2, tries: 3, ok: true},
		"lasting":      {status: 502, failures: 9, tries: maxTries},
		"final":        {status: 404, failures: 9, tries: 1},
		"unauthorised": {status: 401, failures: 9, tries: 1},
		"unasked 304":  {status: 304, failures: 9, tries: 1},
		"Retry-After":  {status: 429, failures: 1, tries: 2, retryAfter: "1", ok: true},
		"too far off":  {status: 429, failures: 1, tries: 1, retryAfter: "3600"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var tries atomic.Int32
			site := siteAt(t, serve(t, func(w http.ResponseWriter, _ *http.Request) {
				if int(tries.Add(1)) <= c.failures {
					w.Header().Set("Retry-After", c.retryAfter)
					w.WriteHeader(c.status)
				}
			}), "", Options{})
			began := time.Now()
			_, err := get(t, site, "f")
			if int(tries.Load()) != c.tries || c.ok != (err == nil) || !c.ok && !errors.Is(err, fault.Unavailable) {
				t.Errorf("%d tries gave %v", tries.Load(), err)
			}
			if c.retryAfter == "1" && time.Since(began) < time.Second {
				t.Error("it came back before the server allowed")
			}
		})
	}
}

func TestTimeouts(t *testing.T) {
	t.Parallel()
	site := siteAt(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/silent" {
			<-r.Context().Done()
			return
		}
		for range 60 { // slow, but steady
			_, _ = w.Write(make([]byte, 4<<10))
			w.(http.Flusher).Flush()
			time.Sleep(20 * time.Millisecond)
		}
	}), "", Options{Timeout: 500 * time.Millisecond})
	if _, err := get(t, site, "silent"); !errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), "timed out") {
		t.Errorf("a silent server gave %v", err)
	}
	if body, err := get(t, site, "steady"); len(body) != 240<<10 {
		t.Errorf("a steady server gave %d bytes and %v", len(body), err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := site.Get(ctx, Request{Path: "silent"}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("the caller's deadline gave %v", err)
	}
}

func TestCredentialsStayWithTheirServer(t *testing.T) {
	t.Parallel()
	echo := func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, r.Header.Get("Authorization")+r.Referer())
	}
	elsewhere := serve(t, echo)
	home := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch filepath.Base(r.URL.Path) {
		case "away":
			http.Redirect(w, r, elsewhere, http.StatusFound)
		case "moved":
			http.Redirect(w, r, "/echo", http.StatusFound)
		case "broken":
			w.Header().Set("Location", ":"+r.URL.String())
			w.WriteHeader(http.StatusFound)
		case "echo":
			echo(w, r)
		default:
			http.NotFound(w, r)
		}
	})
	netrc := Options{Netrc: writeFile(t, "netrc", "\ufeffmachine 127.0.0.1 login me password s3cret")}
	const basic = "Basic bWU6czNjcmV0"
	for want, sites := range map[string][]*Site{
		"Bearer s3cret": {siteAt(t, home+"/t/s3cret/c?sig=s3cret", "s3cret", netrc)},
		basic:           {siteAt(t, strings.Replace(home, "//", "//me:s3cret@", 1), "", Options{}), siteAt(t, home, "", netrc)},
	} {
		for _, site := range sites {
			for path, want := range map[string]string{"echo": want, "moved": want, "away": ""} {
				if got, err := get(t, site, path); got != want || err != nil {
					t.Errorf("%s got %q and %v, want %q", path, got, err, want)
				}
			}
			for _, path := range []string{"absent", "broken"} {
				if _, err := get(t, site, path); err == nil || strings.Contains(err.Error()+site.String(), "s3cret") {
					t.Errorf("%s gave %v", site, err)
				}
			}
		}
	}
	site := siteAt(t, home, "s3cret", Options{})
	for location, want := range map[string]string{home + "/pool": "Bearer s3cret", elsewhere: ""} {
		sibling, _ := site.Sibling(location)
		if got, err := get(t, sibling, "echo"); got != want || err != nil {
			t.Errorf("%s got %q and %v", location, got, err)
		}
	}
}

func TestBadLocations(t *testing.T) {
	client, _ := New(Options{})
	for _, location := range []string{"", "ftp://host/x", "https://", "http://me:s3cret%zz@host", "http://me:s3cret/x@host", "file://host/x"} {
		if _, err := client.Site(location, ""); !errors.Is(err, fault.Input) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q gave %v", location, err)
		}
	}
	if _, err := client.Site("http://127.0.0.1", "a\r\nX: y"); !errors.Is(err, fault.Input) {
		t.Errorf("a token with a line break gave %v", err)
	}
}

func TestNetrc(t *testing.T) {
	got := parseNetrc("# note\r\nmachine A.example login a password \"two \\\"words\" # note\r\n" +
		"macdef init\nmachine macro login x password y\n\n" +
		"machine b\n  account z\n  login b\n  password #1\nmachine b login second password second\ndefault login d password d\n")
	if want := map[string]login{"a.example": {"a", `two "words`}, "b": {"b", "#1"}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestFolders(t *testing.T) {
	dir := filepath.Dir(writeFile(t, "a+b é.txt", "text"))
	for _, location := range []string{dir, (&url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(dir), "/")}).String()} {
		site := siteAt(t, location, "", Options{})
		if got, err := get(t, site, "a+b é.txt"); got != "text" {
			t.Errorf("got %q and %v", got, err)
		}
		for path, want := range map[string]error{"none": ErrAbsent, "a+b é.txt/x": ErrAbsent, ".": ErrAbsent, "../x": fault.Input} {
			if _, err := get(t, site, path); !errors.Is(err, want) {
				t.Errorf("%s gave %v", path, err)
			}
		}
		if _, err := site.Get(t.Context(), Request{Path: "a+b é.txt", Limit: 3}); !errors.Is(err, fault.Verification) {
			t.Errorf("a long file gave %v", err)
		}
	}
}

func TestPathsStayPaths(t *testing.T) {
	site := siteAt(t, serve(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) })+"/c%20d/?k=v", "", Options{})
	if got, err := get(t, site, "x/a+b?#%.conda"); got != "/c%20d/x/a%2Bb%3F%23%25.conda?k=v" {
		t.Errorf("got %q and %v", got, err)
	}
}

// TestBurst has the server answer only once `parallel` requests are in flight together.
func TestBurst(t *testing.T) {
	for name, c := range map[string]struct{ streams, concurrency, parallel, maxConns int }{
		"HTTP/2":               {streams: 250, concurrency: 200, parallel: 200, maxConns: 2},
		"HTTP/2, 100 streams":  {streams: 100, concurrency: 256, parallel: 200, maxConns: 3},
		"HTTP/2, few streams":  {streams: 8, concurrency: 256, parallel: 8, maxConns: multiplexedConns},
		"HTTP/1.1":             {concurrency: 256, parallel: keepAliveConns, maxConns: keepAliveConns},
		"bounded by the flags": {streams: 250, concurrency: 3, parallel: 3, maxConns: 1},
	} {
		t.Run(name, func(t *testing.T) {
			var conns, retired, inFlight atomic.Int32
			reached := make(chan struct{})
			open := sync.OnceFunc(func() { close(reached) })
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				n := int(inFlight.Add(1))
				defer inFlight.Add(-1)
				if n > c.concurrency || (r.ProtoMajor == 2) != (c.streams > 0) {
					t.Errorf("%d requests at once over %s", n, r.Proto)
				}
				if n >= c.parallel {
					open()
				}
				if r.URL.Path != "/first" {
					select {
					case <-reached:
					case <-r.Context().Done():
					}
				}
			}))
			server.EnableHTTP2, server.Config.HTTP2 = c.streams > 0, &http.HTTP2Config{MaxConcurrentStreams: c.streams}
			// A request that crosses the server's limit on the wire can get an error, after which net/http gives up the connection.
			server.Config.HTTP2.CountError = func(kind string) {
				if kind == "stream_PROTOCOL_ERROR_over_max_streams" {
					retired.Add(1)
				}
			}
			server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
				if state == http.StateNew {
					conns.Add(1)
				}
			}
			server.StartTLS()
			defer server.Close()
			ca := writeFile(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
			site := siteAt(t, server.URL, "", Options{CAFile: ca, Concurrency: c.concurrency, Timeout: time.Hour})
			if _, err := get(t, site, "first"); err != nil {
				t.Fatal(err)
			}
			var all sync.WaitGroup
			for i := range 400 {
				all.Go(func() {
					if _, err := get(t, site, fmt.Sprint(i)); err != nil {
						t.Error(err)
					}
				})
			}
			if all.Wait(); int(conns.Load()-retired.Load()) > c.maxConns {
				t.Errorf("it made %d connections", conns.Load())
			}
		})
	}
}

func TestUnknownCertificate(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, 0)
	server.StartTLS()
	defer server.Close()
	if _, err := get(t, siteAt(t, server.URL, "", Options{}), "f"); !errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), "--ca-file") {
		t.Errorf("got %v", err)
	}
}

func TestDroppedConnectionsAreReplaced(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer server.Close()
	site := siteAt(t, server.URL, "", Options{})
	for range 5 {
		if _, err := get(t, site, "f"); err != nil {
			t.Fatal(err)
		}
		server.CloseClientConnections()
	}
}

func TestProxy(t *testing.T) {
	origin := serve(t, http.NotFound)
	proxy, _ := url.Parse(serve(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) }))
	site := siteAt(t, origin, "", Options{})
	// The variables are read once a process, and never apply to loopback.
	dialer := site.client.files.Transport.(*pools).dialer
	if dialer.Proxy == nil {
		t.Fatal("the proxy variables are not read")
	}
	dialer.Proxy = http.ProxyURL(proxy)
	if got, err := get(t, site, "f"); got != origin+"/f" {
		t.Errorf("got %q and %v", got, err)
	}
}

func TestFailingSiteIsTriedLast(t *testing.T) {
	t.Parallel()
	var failures atomic.Int32
	client, _ := New(Options{})
	defer client.Close()
	mirrors, _ := client.Mirrors(serve(t, func(w http.ResponseWriter, _ *http.Request) {
		failures.Add(1)
		w.WriteHeader(http.StatusServiceUnavailable)
	}), "", serve(t, func(http.ResponseWriter, *http.Request) {}))
	for range 3 {
		if _, err := mirrors.Get(t.Context(), Request{Path: "f"}, func([]byte) error { return nil }); err != nil || failures.Load() != maxTries {
			t.Fatalf("%d failures and %v", failures.Load(), err)
		}
	}
}
