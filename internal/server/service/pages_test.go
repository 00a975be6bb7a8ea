package service

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/state/config"
)

func TestPagesFollowEachChannelsSettings(t *testing.T) {
	private := newFixture(t, func(c *config.Config) { c.Service.Private = true })
	f := started(t, func(c *config.Config) { c.Service.Channels = map[string]string{"search": private.Dir} })
	private.Add(noarch("secret", "1"))
	for _, options := range []Options{{}, {NoUploads: true}} {
		f.start(options)
		for _, path := range []string{"/search", "/search/", "/search/?q=", "/search/?package=secret", "/search/index.html"} {
			if got := f.call("GET "+path, f.secret, nil); got.status != http.StatusUnauthorized {
				t.Errorf("%s with another channel's token: %d", path, got.status)
			}
			got := f.call("GET /t/"+private.secret+path, "", nil)
			if got.status != http.StatusOK || !strings.HasPrefix(got.header.Get("Content-Type"), "text/html") || strings.Contains(got.body, private.secret) ||
				strings.Contains(got.header.Get("Cache-Control"), "public") || got.header.Get("Content-Security-Policy") == "" {
				t.Errorf("%s: %d, %v", path, got.status, got.header)
			}
		}
		if got := f.call("GET /search/", private.secret, nil); !strings.Contains(got.body, strings.TrimPrefix(f.url, "http://")+"/search --fingerprint") {
			t.Error(got.body)
		}
		if got := f.call("GET /?package=secret", "", nil); got.status != http.StatusNotFound {
			t.Errorf("the root has another channel's package: %d", got.status)
		}
	}
	for path, want := range map[string]string{"/t/a:b": "./a:b/", "/t/" + private.secret + "/search?q=x": "./search/?q=x"} {
		w := httptest.NewRecorder()
		if f.service.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil)); w.Header().Get("Location") != want {
			t.Errorf("%s leads to %q", path, w.Header().Get("Location"))
		}
	}
}
