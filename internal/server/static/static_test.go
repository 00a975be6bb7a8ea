package static

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/store"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tree returns a handler for public/ of a new folder with these files.
func tree(t *testing.T, files map[string]string) (h http.Handler, public string) {
	t.Helper()
	public = filepath.Join(t.TempDir(), "public")
	for path, data := range files {
		name := filepath.Join(public, path)
		check(t, os.MkdirAll(filepath.Dir(name), 0o755))
		check(t, os.WriteFile(name, []byte(data), 0o644))
	}
	h, err := Folder(public)
	check(t, err)
	return h, public
}

func ask(h http.Handler, method, target string, header ...string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	h.ServeHTTP(response, request)
	return response
}

func init() { settled = 250 * time.Millisecond }

func TestHeaders(t *testing.T) {
	shard := layout.Shard("noarch", [32]byte{1})
	h, _ := tree(t, map[string]string{shard: "x", "tuf/top/2.root.json": "x", "tuf/top/timestamp.json": "x", "a/index.html": "x"})
	for path, want := range map[string]string{
		shard:                    "application/zstd; public, max-age=31536000, immutable",
		"tuf/top/2.root.json":    "application/json; public, max-age=31536000, immutable",
		"tuf/top/timestamp.json": "application/json; public, max-age=60",
		"a/index.html":           "application/octet-stream; public, max-age=60",
	} {
		for method, body := range map[string]string{"GET": "x", "HEAD": ""} {
			r := ask(h, method, "/"+path)
			got := r.Header().Get("Content-Type") + "; " + r.Header().Get("Cache-Control")
			if r.Code != 200 || got != want || r.Body.String() != body || r.Header().Get("Content-Length") != "1" {
				t.Errorf("%s %s: %d, %v, %q", method, path, r.Code, r.Header(), r.Body)
			}
		}
	}
	if r := ask(h, "PUT", "/"+shard); r.Code != 405 {
		t.Errorf("PUT: %d", r.Code)
	}
}

func TestEscapesAndRanges(t *testing.T) {
	h, _ := tree(t, map[string]string{"noarch/x-1!2+cpu-0.conda": "0123456789"})
	for _, name := range []string{"x-1!2+cpu-0.conda", "x-1%212%2Bcpu-0.conda?query"} {
		r := ask(h, "GET", "/noarch/"+name, "Range", "bytes=-3")
		if r.Code != 206 || r.Body.String() != "789" {
			t.Errorf("%s: %d %q", name, r.Code, r.Body)
		}
		if r := ask(h, "GET", "/noarch/"+name, "Range", "bytes=-3", "If-Range", `"older"`); r.Body.Len() != 10 {
			t.Errorf("a range of another version: %d %q", r.Code, r.Body)
		}
	}
}

func TestOnlyTheTreeIsReachable(t *testing.T) {
	h, public := tree(t, map[string]string{"../keys/secret": "secret", ".hidden": "secret", ".tmp/file": "secret", "noarch/a": "a"})
	check(t, os.Symlink("../keys/secret", filepath.Join(public, "file-link")))
	check(t, os.Symlink(filepath.Join(public, "../keys"), filepath.Join(public, "dir-link")))
	check(t, os.Symlink("loop", filepath.Join(public, "loop")))
	for _, target := range []string{
		"/", "/noarch", "/noarch/", "/noarch/a/", "/noarch/a/b", "/missing", "/tuf/top/9.root.json", "/.hidden", "/%2ehidden",
		"/.tmp/file", "/../keys/secret", "/%2e%2e/keys/secret", "/noarch/..%2f..%2fkeys/secret", "/..%5ckeys%5csecret",
		"/" + public + "/../keys/secret", "/file-link", "/dir-link/secret", "/loop", "/a%00", "/" + strings.Repeat("n", 5000),
	} {
		if r := ask(h, "GET", target); r.Code != 404 || r.Header().Get("Cache-Control") != "no-store" {
			t.Errorf("%.60s: %d, %v", target, r.Code, r.Header())
		}
	}
}

func TestETagFollowsTheBytes(t *testing.T) {
	for _, size := range []int{1, minCachedSize} {
		h, public := tree(t, map[string]string{"f": ""})
		previous, when := `"none"`, time.Now().Add(-time.Hour)
		for _, letter := range []string{"a", "b", "c", "a"} {
			// The same inode, size and modification time.
			data := strings.Repeat(letter, size)
			check(t, os.WriteFile(filepath.Join(public, "f"), []byte(data), 0o644))
			check(t, os.Chtimes(filepath.Join(public, "f"), when, when))
			r := ask(h, "GET", "/f", "If-None-Match", previous, "If-Modified-Since", time.Now().UTC().Format(http.TimeFormat))
			if r.Code != 200 || r.Body.String() != data {
				t.Fatalf("new bytes: %d", r.Code)
			}
			previous = r.Header().Get("ETag")
			if r := ask(h, "GET", "/f", "If-None-Match", previous); r.Code != 304 {
				t.Fatalf("the same bytes: %d", r.Code)
			}
		}
	}
}

func TestCachedETagIsDroppedOnChange(t *testing.T) {
	t.Parallel()
	h, public := tree(t, map[string]string{"f": strings.Repeat("a", minCachedSize)})
	name, when := filepath.Join(public, "f"), time.Now().Add(-time.Hour)
	check(t, os.Chtimes(name, when, when))
	time.Sleep(settled + 50*time.Millisecond)
	tag := ask(h, "GET", "/f").Header().Get("ETag")
	if r := ask(h, "GET", "/f", "If-None-Match", tag); r.Code != 304 || len(h.(*handler).tags.tags) != 1 {
		t.Fatalf("not cached: %d", r.Code)
	}
	check(t, os.WriteFile(name, []byte(strings.Repeat("b", minCachedSize)), 0o644))
	check(t, os.Chtimes(name, when, when))
	time.Sleep(settled + 50*time.Millisecond)
	if r := ask(h, "GET", "/f", "If-None-Match", tag); r.Code != 200 {
		t.Fatalf("stale: %d", r.Code)
	}
}

type brokenStore struct{ store.Store }

func (brokenStore) Open(context.Context, string) (io.ReadCloser, error) {
	return nil, errors.New("private detail")
}

func TestStoreFailureIsNotA404(t *testing.T) {
	r := ask(Handler(brokenStore{}), "GET", "/noarch/repodata.json")
	if r.Code != 500 || strings.Contains(r.Body.String(), "private") || r.Header().Get("Cache-Control") != "no-store" {
		t.Errorf("%d %q %v", r.Code, r.Body, r.Header())
	}
}

func TestOnlyTheFrontPageIsHTMLAndItRunsNoScript(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, fstest.MapFS{"index.html": {}, "noarch/index.html": {}}); err != nil {
		t.Fatal(err)
	}
	files, err := Folder(dir)
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"/index.html": "text/html; charset=utf-8 sandbox", "/noarch/index.html": "application/octet-stream "} {
		w := httptest.NewRecorder()
		files.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		if got := w.Header().Get("Content-Type") + " " + w.Header().Get("Content-Security-Policy"); got != want {
			t.Errorf("%s: %s", path, got)
		}
	}
}
