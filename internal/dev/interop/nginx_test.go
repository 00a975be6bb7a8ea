//go:build interop && unix

package interop

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/server/static/statictest"
)

// startNginx runs the server block of docs/hosting.md, with only its address and paths changed.
func startNginx(t *testing.T, public, cert, key string) (url string) {
	_, block, _ := strings.Cut(string(mustReadFile(t, "../../../docs/hosting.md")), "```nginx\n")
	block, _, _ = strings.Cut(block, "```")
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address, dir := free.Addr().String(), t.TempDir()
	_ = free.Close()
	if !strings.Contains(block, "listen 443 ") {
		t.Fatalf("cannot move this server to loopback:\n%s", block)
	}
	block = strings.NewReplacer("listen 443 ", "listen "+address+" ", "/srv/channel/public", public,
		"/etc/ssl/channel/cert.pem", cert, "/etc/ssl/channel/key.pem", key).Replace(block)
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		block += fmt.Sprintf("%s_temp_path %s;\n", kind, kind)
	}
	text := "daemon off; master_process off; pid nginx.pid; events {} http { access_log off;\n" + block + "}\n"
	if err := os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	nginx := exec.CommandContext(t.Context(), peerProgram(t, "TUFSHARD_TEST_NGINX"), "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	nginx.Stderr = t.Output()
	if err := nginx.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = nginx.Wait() })
	for range 300 {
		if conn, err := net.Dial("tcp", address); err == nil {
			_ = conn.Close()
			return "https://" + address
		}
		time.Sleep(50 * time.Millisecond)
	}
	t.Fatal("nginx did not start")
	return ""
}

func TestInteropNginxAsDocumented(t *testing.T) {
	t.Parallel()
	c := hostChannel(t, "../../../testdata/channel")
	cert, key, err := statictest.Certificate(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	url := startNginx(t, c.file(""), cert, key)
	c.tufshard(t, "fetch", "--channel", url, "--ca-file", cert, "--root", c.root(), "--cache", t.TempDir(), "--subdir", "linux-64", "webapp")

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(mustReadFile(t, cert))
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
	expect := func(path string, status int, cacheControl, contentType string) {
		response, err := client.Head(url + "/" + path)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if response.StatusCode != status || response.ProtoMajor != 2 || response.Header.Get("Cache-Control") != cacheControl ||
			status == http.StatusOK && response.Header.Get("Content-Type") != contentType {
			t.Errorf("%s: %s %s, %v", path, response.Proto, response.Status, response.Header)
		}
	}
	err = fs.WalkDir(os.DirFS(c.file("")), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			expect(path, http.StatusOK, layout.CacheControl(path), layout.ContentType(path))
		}
		return err
	})
	if err != nil || os.WriteFile(c.file(".hidden"), nil, 0o644) != nil || os.Symlink(c.root(), c.file("link")) != nil {
		t.Fatal("cannot set up the tree: ", err)
	}
	expect("", http.StatusOK, layout.CacheControl(layout.FrontPage), "text/html; charset=utf-8")
	for _, path := range []string{"noarch", "noarch/", layout.Top.Role("root", 2), ".hidden", "link"} {
		expect(path, http.StatusNotFound, "no-store", "")
	}
}
