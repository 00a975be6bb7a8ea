package service

import (
	"bufio"
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// postForm sends parts, each a name and a content. The part "file" or "archive" has a file name.
func (f *fixture) postForm(path, file string, parts ...string) answer {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	for pair := range slices.Chunk(parts, 2) {
		must(io.WriteString(must(form.CreateFormFile(pair[0], file)), pair[1]))
	}
	_ = form.Close()
	return f.call("POST "+path, f.secret, &body, "Content-Type", form.FormDataContentType())
}

func (f *fixture) gets(got answer, status int, why string) {
	f.t.Helper()
	if got.status != status || !strings.Contains(got.body, why) {
		f.t.Errorf("got %d %s, want %d with %q", got.status, got.body, status, why)
	}
}

// rebuilt is an archive whose bytes differ with the text.
func rebuilt(t *testing.T, name, version, text string, extra ...string) string {
	return string(archivetest.Build(t, name+"-"+version+"-0.conda", archivetest.Index(name, version, "noarch", extra...), archivetest.File{Name: "text", Content: text}))
}

func (f *fixture) put(path, content string, headers ...string) answer {
	return f.call("PUT "+path, f.secret, strings.NewReader(content), headers...)
}

func contentMD5(content string) string {
	sum := md5.Sum([]byte(content))
	return base64.StdEncoding.EncodeToString(sum[:])
}

func TestUploadersAreAnsweredOncePublished(t *testing.T) {
	f := started(t)
	one, other := rebuilt(t, "a", "1", "one"), rebuilt(t, "a", "1", "other")
	f.gets(f.postForm("/api/v1/upload/main", "a-1-0.conda", "file", one), http.StatusCreated, `"published"`)
	f.has("a", "1")
	f.gets(f.call("GET /main/noarch/repodata.json", "", nil), http.StatusOK, "a-1-0.conda")

	two := rebuilt(t, "a", "2", "")
	f.gets(f.call("POST /api/channels/main/upload/a-2-0.conda?force=false&sha256="+digest.Hex([]byte(two)), "", strings.NewReader(two), "X-API-Key", f.secret), http.StatusCreated, "")
	three := rebuilt(t, "a", "3", "")
	once := io.MultiReader(strings.NewReader(three)) // so that no redirect is followed
	f.gets(f.call("PUT //main/noarch/a-3-0.conda", "", once, "Authorization", basic(f.secret),
		"X-Checksum-Md5", fmt.Sprintf("%X", md5.Sum([]byte(three))), "Content-MD5", contentMD5(three), api.RetryKeyHeader, "k"), http.StatusCreated, "")
	f.has("a", "1 2 3")

	f.gets(f.put("/main/noarch/a-1-0.conda", one, api.RetryKeyHeader, "k"), http.StatusOK, `"published"`)
	f.gets(f.put("/main/noarch/a-1-0.conda", other), http.StatusConflict, "force")
	f.gets(f.call("GET /noarch/a-1-0.conda", "", nil), http.StatusOK, one)
	f.gets(f.put("/main/noarch/a-1-0.conda?force=true", other), http.StatusCreated, `"replaced":1`)
	f.gets(f.call("GET /noarch/a-1-0.conda", "", nil), http.StatusOK, other)
	f.audit(true)
}

func TestUploadersAreRefusedWithAReason(t *testing.T) {
	f := started(t, func(c *config.Config) { c.Service.MaxUpload.Bytes = 1 << 16 })
	const file, prefix = "a-1-0.conda", "/api/v1/upload/main"
	good, wrong, path := rebuilt(t, "a", "1", ""), strings.Repeat("0", 64), "/main/noarch/"+file
	large := strings.Repeat("x", 1<<16+1)
	withPart := "--x\r\nContent-Disposition: form-data; name=file\r\nX-File-Name: " + file + "\r\nX-File-SHA256: %s\r\n\r\n" + "%s\r\n--x%s"
	raw := func(sum, content, end string) answer {
		unsized := io.MultiReader(strings.NewReader(fmt.Sprintf(withPart, sum, content, end)))
		return f.call("POST "+prefix, f.secret, unsized, "Content-Type", "multipart/form-data; boundary=x")
	}
	narrow := f.newToken("narrow", "b")
	journal := len(must(f.Ledger.Journal(t.Context(), 99)))

	f.gets(f.call("PUT "+path, "", strings.NewReader(good)), 401, "needs a token")
	f.gets(f.call("POST /api/channels/main/upload/"+file, "", strings.NewReader(good), "Authorization", basic(f.secret)), 401, "needs a token")
	f.gets(f.call("PUT "+path, narrow, strings.NewReader(good)), 403, "outside the scope")
	f.gets(f.call("PUT /main/noarch/b-1-0.conda", narrow, strings.NewReader(good)), 422, "holds a")
	f.gets(f.put("/other/noarch/"+file, good), 404, "the one at the root is main")
	f.gets(f.put("/noarch/"+file, good), 404, "URL/main/SUBDIR/")
	f.gets(f.postForm("/main"+prefix, file, "file", good), 404, "without a channel")
	f.gets(f.put("/main/nope/"+file, good), 400, "illegal subdir")
	f.gets(f.put("/main/linux-64/"+file, good), 422, "was built for")
	f.gets(f.put(path+"?stage=s", good), 400, "published at once")
	f.gets(f.put(path+"?forced=true", good), 400, "unknown here")
	f.gets(f.put(path, good[:len(good)/2]), 422, file)
	f.gets(f.put(path, large), 413, "over the limit")
	f.gets(raw(digest.Hex([]byte(large)), large, "--"), 413, "over the limit")
	f.gets(f.put(path+"?sha256="+wrong, good), 422, "its sha256 is")
	for header := range hashHeaders {
		f.gets(f.put(path, good, header, wrong), 422, "its "+header)
	}
	f.gets(f.put(path, good, "Content-MD5", contentMD5("other")), 422, "its Content-MD5")
	f.gets(raw(wrong, good, "--"), 422, "its X-File-SHA256")
	f.gets(raw(digest.Hex([]byte(good)), good, ""), 400, "must be a form")
	f.gets(f.call("POST "+prefix, f.secret, strings.NewReader(good)), 400, "must be a form")
	f.gets(f.postForm(prefix, file), 400, "must be a form")
	f.gets(f.postForm(prefix, file, "file", good, "file", good), 400, "must be a form")
	f.gets(f.postForm(prefix, file, "file", good, "attestation", ""), 400, "attestation is refused")
	f.gets(f.postForm(prefix, file, "file", good, "attestation", archivetest.Attestation(file, nil, "ci")), 422, "another file")
	long := "a-1-" + strings.Repeat("0", layout.MaxAttestedName) + ".conda"
	f.gets(f.postForm(prefix, long, "file", good, "attestation", archivetest.Attestation(long, []byte(good), "ci")), 422, "name of up to")

	f.has("a", "")
	f.eventually("the spool is empty", func() bool { return len(f.spooled()) == 0 })
	if now := must(f.Ledger.Journal(t.Context(), 99)); len(now) != journal {
		t.Errorf("the journal has %v", now)
	}
}

func TestARefusalIsInTheStatusLineAndOutlastsTheBody(t *testing.T) {
	f := started(t)
	conn := must(net.Dial("tcp", strings.TrimPrefix(f.url, "http://")))
	defer conn.Close()
	body := make([]byte, 16<<20)
	// This sender reads only once it has written all.
	if _, err := fmt.Fprintf(conn, "PUT /caf%%C3%%A9/noarch/a-1-0.conda HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s", len(body), body); err != nil {
		t.Fatal(err)
	}
	if line := must(bufio.NewReader(conn).ReadString('\n')); !strings.HasPrefix(line, `HTTP/1.1 404 Not Found: there is no channel "caf "`) {
		t.Error(line)
	}
}

func TestUploadersAreNotToldOfSuccessWithoutAnIndexer(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	content, before := rebuilt(t, "a", "1", ""), f.state()
	f.gets(f.put("/main/noarch/a-1-0.conda", content), http.StatusServiceUnavailable, "was not taken")
	if f.state() != before {
		t.Error("something was queued")
	}

	treetest.Succeed(t, f.Ledger.Beat(t.Context(), time.Now()))
	answered := make(chan answer)
	go func() { answered <- f.put("/main/noarch/a-1-0.conda", content) }()
	f.eventually("it is queued", func() bool { return must(f.Ledger.CountChanges(t.Context(), ledger.Queued)) == 1 })
	f.stop()
	f.gets(<-answered, http.StatusServiceUnavailable, "safe to send it again")

	f.start(Options{})
	f.gets(f.put("/main/noarch/a-1-0.conda", content), http.StatusOK, "")
	f.has("a", "1")
}

func TestANamedChannelKeepsTheNameMain(t *testing.T) {
	t.Parallel()
	named := newFixture(t)
	named.url = newFixture(t, func(c *config.Config) { c.Service.Channels = map[string]string{"main": named.Dir} }).start(Options{}).url
	named.gets(named.put("/main/noarch/a-1-0.conda", rebuilt(t, "a", "1", "")), http.StatusCreated, "")
}

func TestUploadersNameTheirChannel(t *testing.T) {
	t.Parallel()
	nightly := newFixture(t, func(c *config.Config) { c.Service.Private = true })
	elsewhere := newFixture(t, func(c *config.Config) { c.BaseURL = "https://files.example/c" })
	f := newFixture(t, func(c *config.Config) {
		c.Service.Name, c.Service.Channels = "stable", map[string]string{"nightly": nightly.Dir, "elsewhere": elsewhere.Dir}
	}).start(Options{})
	nightly.url, elsewhere.url = f.url, f.url
	content := rebuilt(t, "a", "1", "")
	f.gets(f.put("/main/noarch/a-1-0.conda", content), 404, "root is stable")
	f.gets(f.postForm("/api/v1/upload/nightly", "a-1-0.conda", "file", content), 401, "unknown")
	f.gets(elsewhere.put("/elsewhere/noarch/a-1-0.conda", content), 422, "keeps no archives")
	f.gets(nightly.postForm("/api/v1/upload/nightly", "a-1-0.conda", "file", content), 201, "")
	f.has("a", "")
	f.gets(f.call("GET /nightly/noarch/a-1-0.conda", "", nil), 401, "")
	f.gets(f.call("GET /nightly/noarch/a-1-0.conda", nightly.secret, nil), 200, content)
	f.gets(f.put("/stable/noarch/a-1-0.conda", content), 201, "")
	f.has("a", "1")

	elsewhere.url, elsewhere.admin = f.url+"/elsewhere", must(api.NewClient(f.url+"/elsewhere", elsewhere.secret, nil))
	sent := elsewhere.postForm("/api/v1/archives/a-1-0.conda", "x", "attestation", archivetest.Attestation("a-1-0.conda", []byte(content), "ci"), "archive", content)
	elsewhere.expect(sent.change(), api.Failed, "base_url")
}
