package transport

import (
	"cmp"
	"compress/gzip"
	"net/http"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func gzipped(plain string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(plain))
	_ = w.Close()
	return out.String()
}

func TestWhatHostsDoToAFile(t *testing.T) {
	t.Parallel()
	const page, limit = "\xef\xbb\xbf\n<!DOCTYPE html><title>Sign in</title>", 1000
	for name, c := range map[string]struct {
		path, coding, contentType, body string
		want                            string
		kind                            fault.Kind
	}{
		"gzip":                    {coding: "gzip", body: gzipped("{}"), want: "{}"},
		"gzip at the limit":       {coding: "X-Gzip", body: gzipped(strings.Repeat("a", limit)), want: strings.Repeat("a", limit)},
		"gzip in name only":       {coding: "gzip", body: "{}", want: "{}"},
		"an uploader's coding":    {coding: "aws-chunked", body: "{}", want: "{}"},
		"zstd on a zstd file":     {path: "f.zst", coding: "zstd", body: "\x28\xb5", want: "\x28\xb5"},
		"a gzip bomb":             {coding: "gzip", body: gzipped(strings.Repeat("a", limit+1)), want: "longer than", kind: fault.Verification},
		"endless empty gzip":      {coding: "gzip", body: strings.Repeat(gzipped(""), 1000), want: "longer than", kind: fault.Verification},
		"gzip cut short":          {coding: "gzip", body: gzipped("{}")[:15], want: "Content-Encoding", kind: fault.Unavailable},
		"brotli":                  {coding: "br", body: "\x0b", want: "Content-Encoding: br", kind: fault.Unavailable},
		"a page":                  {contentType: "application/json", body: page, want: "web page", kind: fault.Unavailable},
		"a page past the limit":   {body: page + strings.Repeat(" ", 5*limit), want: "web page", kind: fault.Unavailable},
		"a gzipped page":          {coding: "gzip", body: gzipped(page), want: "web page", kind: fault.Unavailable},
		"JSON in another charset": {contentType: "text/html; charset=utf-7", body: "+AHs-}", want: "+AHs-}"},
		"zstd on another file":    {coding: "zstd", body: "x", want: "Content-Encoding: zstd", kind: fault.Unavailable},
		"deflate":                 {coding: "deflate", body: "x", want: "Content-Encoding: deflate", kind: fault.Unavailable},
		"JSON that is called so":  {contentType: "text/html", body: "{}", want: "{}"},
		"a zip that is too":       {contentType: "text/html", body: "PK\x03\x04", want: "PK\x03\x04"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			site := siteAt(t, serve(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Encoding", c.coding)
				w.Header().Set("Content-Type", c.contentType)
				_, _ = w.Write([]byte(c.body))
			}), "", Options{})
			response, err := site.Get(t.Context(), Request{Path: cmp.Or(c.path, "f"), Limit: limit})
			if fault.KindOf(err) != c.kind || err == nil && string(response.Body) != c.want || err != nil && !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %.40q and %v", response.Body, err)
			}
			if Missing(err) != (c.want == "web page") {
				t.Errorf("Missing(%v) is wrong", err)
			}
		})
	}
}

func TestARedirectToASignInPageIsNamed(t *testing.T) {
	portal := serve(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("<html>")) })
	site := siteAt(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, portal+"/?state=sesame", http.StatusFound)
	}), "", Options{})
	if _, err := get(t, site, "f"); err == nil || !strings.Contains(err.Error(), portal[len("http://"):]+", perhaps to sign in") || strings.Contains(err.Error(), "sesame") {
		t.Error(err)
	}
}
