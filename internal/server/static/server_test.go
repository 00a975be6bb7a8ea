package static

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/static/statictest"
)

func TestServesHTTP2AndFinishesRequestsOnShutdown(t *testing.T) {
	cert, key, err := statictest.Certificate(t.TempDir())
	check(t, err)
	pem, err := os.ReadFile(cert)
	check(t, err)
	check(t, os.WriteFile(cert, []byte("\ufeff"+strings.ReplaceAll(string(pem), "\n", "\r\n")), 0o644))

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	slow := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		stop()
		time.Sleep(100 * time.Millisecond)
		if r.Context().Err() == nil {
			_, _ = io.WriteString(w, "finished")
		}
	})
	listener, err := Listen(Endpoint{"127.0.0.1:0", cert, key})
	check(t, err)
	done := make(chan error)
	go func() { done <- listener.Serve(ctx, slow) }()

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
	response, err := client.Get(listener.URL)
	check(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); string(body) != "finished" || response.ProtoMajor != 2 {
		t.Errorf("%s: %q, %v", response.Proto, body, err)
	}
	check(t, <-done)
}

func TestBadEndpoints(t *testing.T) {
	for _, at := range []Endpoint{
		{Address: "8080"}, {Address: ""}, {Address: "127.0.0.1:99999"},
		{Address: "127.0.0.1:0", CertFile: "only"}, {"127.0.0.1:0", "missing", "missing"},
	} {
		if _, err := Listen(at); !errors.Is(err, fault.Input) {
			t.Errorf("%v: %v", at, err)
		}
	}
}

// stalling sends a request to a server with a short limit, and goes quiet.
func stalling(t *testing.T, request string, handle func(http.ResponseWriter, *http.Request) error) error {
	listener, err := Listen(Endpoint{Address: "127.0.0.1:0"})
	check(t, err)
	listener.stall = 200 * time.Millisecond
	ended := make(chan error, 1)
	go func() {
		_ = listener.Serve(t.Context(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { ended <- handle(w, r) }))
	}()
	conn, err := net.Dial("tcp", listener.socket.Addr().String())
	check(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, request)
	check(t, err)
	select {
	case err = <-ended:
	case <-time.After(30 * time.Second):
		t.Fatal("the request never ended")
	}
	return err
}

func TestStalledPeersAreDropped(t *testing.T) {
	const post = "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 4\r\n\r\n"
	err := stalling(t, "GET / HTTP/1.1\r\nHost: h\r\n\r\n", func(w http.ResponseWriter, _ *http.Request) error {
		_, err := w.Write(make([]byte, 64<<20))
		return err
	})
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a peer that does not read: %v", err)
	}
	readAndWait := func(_ http.ResponseWriter, r *http.Request) error {
		if _, err := io.ReadAll(r.Body); err != nil {
			return err
		}
		time.Sleep(400 * time.Millisecond)
		return r.Context().Err()
	}
	if err := stalling(t, post+"ab", readAndWait); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a peer that does not send: %v", err)
	}
	if err := stalling(t, post+"abcd", readAndWait); err != nil {
		t.Errorf("a slow handler: %v", err)
	}
}
