package transport

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func caFileOf(t *testing.T, server *httptest.Server) string {
	return writeFile(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
}

func TestChannelCannotSendNetrcOverPlainHTTP(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Header.Get("Authorization")) }
	secure := httptest.NewTLSServer(http.HandlerFunc(echo))
	defer secure.Close()
	home := serve(t, echo)
	site := siteAt(t, home, "", Options{CAFile: caFileOf(t, secure), Netrc: writeFile(t, "netrc", "machine 127.0.0.1 login me password s3cret")})
	const basic = "Basic bWU6czNjcmV0"
	for location, want := range map[string]string{home + "/pool": basic, secure.URL: basic, serve(t, echo): ""} {
		sibling, _ := site.Sibling(location)
		if got, err := get(t, sibling, "f"); got != want || err != nil {
			t.Errorf("%s got %q and %v", location, got, err)
		}
	}
}

func TestServerThatAllowsNoStreams(t *testing.T) {
	t.Parallel()
	server := httptest.NewUnstartedServer(nil)
	server.EnableHTTP2 = true
	server.Config.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){"h2": func(_ *http.Server, c *tls.Conn, _ http.Handler) {
		_, _ = c.Write([]byte{0, 0, 6, 4, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0}) // SETTINGS_MAX_CONCURRENT_STREAMS = 0
		_, _ = io.Copy(io.Discard, c)
	}}
	server.StartTLS()
	defer server.Close()
	site := siteAt(t, server.URL, "", Options{CAFile: caFileOf(t, server), Timeout: 300 * time.Millisecond})
	defer site.client.Close()
	pool := site.client.files.Transport.(*pools).of(site.base)
	dial := pool.dial
	pool.dial = func() (*http.ClientConn, error) { // let the settings win their race with the first request
		c, err := dial()
		for err == nil && c.Available() > 0 {
			time.Sleep(time.Millisecond)
		}
		return c, err
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	if _, err := site.Get(ctx, Request{Path: "f"}); !errors.Is(err, fault.Unavailable) {
		t.Errorf("got %v", err)
	}
}
