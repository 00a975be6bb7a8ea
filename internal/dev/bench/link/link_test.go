package link

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/server/static/statictest"
)

func TestShapesAndCounts(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	cert, key, err := statictest.Certificate(dir)
	check(err)
	check(os.WriteFile(filepath.Join(dir, "file"), make([]byte, 100_000), 0o644))
	server, err := Serve(dir, cert, key)
	check(err)
	defer server.Close()
	server.SetShape(Shape{RoundTrip: 40 * time.Millisecond, Megabits: 8})

	pem, err := os.ReadFile(cert)
	check(err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
	get := func(tag string) string {
		request, _ := http.NewRequest(http.MethodGet, server.URL+"/file", nil)
		request.Header.Set("If-None-Match", tag)
		response, err := client.Do(request)
		check(err)
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
		check(err)
		return response.Header.Get("ETag")
	}
	began := time.Now()
	tag := get("")
	// TCP, TLS and the request take a round trip each, and the body 100 ms.
	if took := time.Since(began); took < 220*time.Millisecond {
		t.Errorf("faster than the link: %v", took)
	}
	get(tag)
	traffic := server.Take()
	if !slices.Equal(traffic.Requests, []Request{{"file", 200, 100_000}, {"file", 304, 0}}) ||
		traffic.Bytes < 101_000 || traffic.Bytes > 110_000 {
		t.Errorf("%+v", traffic)
	}
}
