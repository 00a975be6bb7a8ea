package service

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/config"
)

func basic(secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte("user:"+secret))
}

func private(c *config.Config) { c.Service.Private = true }

func TestEveryRouteRefusesBadTokens(t *testing.T) {
	t.Parallel()
	f := newFixture(t, private)
	f.Add(noarch("numpy", "1"))
	f.start(Options{NoIndexer: true})
	revoked, narrow, reader := f.newToken("revoked", "*"), f.newToken("narrow", "num", "numpy-*", "*pyy"), f.newToken("reader")
	if err := token.Revoke(t.Context(), f.Ledger, "revoked", "test"); err != nil {
		t.Fatal(err)
	}
	staged := f.send(upload("numpy", "2"), api.SendOptions{Stage: "s"})
	fill := strings.NewReplacer("{file}", "numpy-3-0.conda", "{name}", "numpy", "records", "records?subdir=noarch", "{id}", fmt.Sprint(staged.ID), "{stage}", "s")
	// These say nothing of packages outside the scope, and so answer any valid token.
	harmless := []string{"GET /api/v1/stages", "GET /api/v1/token", "GET /api/v1/status", "GET /status", "GET /metrics"}

	for _, route := range f.service.channels[""].routeTable() {
		if route.pattern == "GET /healthz" || route.pattern == "GET /readyz" || route.pattern == "POST "+api.MintPath {
			continue
		}
		before := f.state()
		try := func(secret string, headers ...string) answer {
			body := `{"selectors":[{"all":true}]}`
			if strings.HasSuffix(route.pattern, "records") {
				body = string(repodata(noarch("numpy", "3")))
			}
			return f.call(fill.Replace(route.pattern), secret, strings.NewReader(body), headers...)
		}
		for _, secret := range []string{"", revoked, f.secret + "A", f.secret[:len(f.secret)-1], "tufshard-", "\xff"} {
			if got := try(secret); got.status != http.StatusUnauthorized {
				t.Errorf("%s with %q: got %+v", route.pattern, secret, got)
			}
		}
		for _, secret := range []string{narrow, reader} {
			got := try(secret)
			refused := got.status == http.StatusForbidden || got.status == http.StatusNotFound
			if refused == slices.Contains(harmless, route.pattern) || !refused && strings.Contains(got.body, `numpy<`) || !refused && strings.Contains(got.body, `"numpy"`) {
				t.Errorf("%s out of scope: got %+v", route.pattern, got)
			}
		}
		if !strings.HasPrefix(route.pattern, "GET") && try("", "Authorization", basic(f.secret)).status != http.StatusUnauthorized {
			t.Errorf("%s takes the credentials that a browser keeps", route.pattern)
		}
		if f.state() != before {
			t.Errorf("%s changed something", route.pattern)
		}
		if got := try(f.secret); got.status/100 != 2 {
			t.Errorf("%s with a good token: got %+v", route.pattern, got)
		}
		f.send(upload("numpy", "2"), api.SendOptions{Stage: "s"})
	}
}

func TestScopeHoldsInsideTheUpload(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	squatter := noarch("scipy", "0")
	squatter.FileName = "numpy-0-0.conda"
	f.Add(noarch("scipy", "1"), squatter)
	numpy := f.start(Options{}).as(f.newToken("numpy", "numpy*"))
	otherName, otherFile := noarch("scipy", "2"), noarch("numpy", "1")
	otherName.FileName, otherFile.FileName = "numpy-2-0.conda", "scipy-1-0.conda"
	withRemoved := func(file string) []byte { return []byte(`{"packages":{},"removed":["` + file + `"]}`) }
	for _, c := range []struct {
		api.Request
		why string
	}{
		{api.Archive("numpy", "noarch", "numpy-2-0.conda", f.file(archiveOf("scipy", "2")), nil), "holds scipy"},
		{api.Archive("numpy", "noarch", "numpy-2-0.conda", f.file(archiveOf("numpy-base", "2")), nil), "holds numpy-base"},
		{api.Archive("numpy", "noarch", "numpy-2-0.conda", f.file(archiveOf("scipy", "2")), repodata(noarch("numpy", "2"))), "holds scipy"},
		{api.Archive("numpy", "noarch", "numpy-2-0.conda", f.file([]byte("scipy-2-0.conda")), repodata(otherName)), "holds scipy"},
		{api.Records("numpy", "noarch", repodata(otherName)), "holds scipy"},
		{api.Records("numpy", "noarch", repodata(noarch("numpy", "1"), noarch("scipy", "2"))), "holds scipy"},
		{api.Records("numpy", "noarch", repodata(otherFile)), "does not parse to its package"},
		{api.Records("numpy", "noarch", withRemoved("scipy-1-0.conda")), "holds scipy"},
		{api.Records("numpy", "noarch", withRemoved(squatter.FileName)), "not a file name of numpy"},
		{f.archive("numpy", "0"), "belongs to the package scipy"},
		{api.Records("numpy", "made-up", repodata(noarch("numpy", "1"))), "only the operator"},
	} {
		f.expect(must(numpy.Send(t.Context(), c.Request, api.SendOptions{Replace: true})), api.Failed, c.why)
	}
	byFile := must(api.Retract("remove", "numpy", []api.Selector{{File: "scipy-1-0.conda"}}))
	f.expect(must(numpy.Send(t.Context(), byFile, api.SendOptions{})), api.Failed, "matches no record")
	f.has("scipy", "0 1")
	f.has("numpy", "")

	withInfo := bytes.Replace(repodata(noarch("numpy", "1")), []byte("{"), []byte(`{"info":{"channel_relations":{"base":"../other"}},`), 1)
	f.expect(must(numpy.Send(t.Context(), api.Records("numpy", "noarch", withInfo), api.SendOptions{})), api.Published, "")
	if strings.Contains(f.call("GET /noarch/repodata.json", "", nil).body, "channel_relations") {
		t.Error("an upload changed the subdir's info")
	}
	if _, err := numpy.Deliver(t.Context(), api.These(upload("numpy", "5"), upload("scipy", "5")), api.DeliverOptions{}); err == nil {
		t.Error("a command went beyond its scope")
	}
	f.publish(upload("numpy", "6"))
	f.has("numpy", "1 6")
}

func TestRevocationDuringAnUpload(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	body, sender := io.Pipe()
	got := make(chan answer)
	go func() { got <- f.call("POST /api/v1/archives/a-1-0.conda", f.secret, body) }()
	must(sender.Write(archiveOf("a", "1")))
	f.eventually("the upload begins", func() bool { return len(f.spooled()) > 0 })
	if err := token.Revoke(t.Context(), f.Ledger, "admin", "test"); err != nil {
		t.Fatal(err)
	}
	_ = sender.Close()
	if got := <-got; got.status != http.StatusUnauthorized || len(f.spooled())+len(must(f.Ledger.Queue(t.Context()))) > 0 {
		t.Errorf("got %+v, and %s", got, f.state())
	}
}

func TestPrivateChannel(t *testing.T) {
	t.Parallel()
	f := newFixture(t, private)
	f.Add(noarch("a", "1"))
	reader := f.newToken("reader")
	for _, options := range []Options{{NoUploads: true}, {}} {
		f.start(options).has("a", "1")
		for _, path := range []string{"/noarch/repodata.json", "/" + layout.Top.Role("root", 1)} {
			if got := f.call("GET "+path, "", nil); got.status != http.StatusUnauthorized {
				t.Errorf("%s without a token: got %d", path, got.status)
			}
			tag := f.call("GET "+path, reader, nil).header.Get("ETag")
			for i, got := range []answer{
				f.call("GET "+path, reader, nil), f.call("HEAD "+path, reader, nil), f.call("GET /t/"+reader+path, "", nil),
				f.call("GET "+path, "", nil, "Authorization", basic(reader)),
				f.call("GET "+path, reader, nil, "Range", "bytes=0-1"), f.call("GET "+path, reader, nil, "If-None-Match", tag),
			} {
				if control := got.header.Get("Cache-Control"); got.status >= 400 || !strings.HasPrefix(control, "private,") {
					t.Errorf("%s, way %d: got %d, %q", path, i, got.status, control)
				}
			}
		}
	}
	if got := f.call("GET /healthz", "", nil); got.status != http.StatusOK {
		t.Errorf("healthz: got %+v", got)
	}
	f.publish(f.archive("a", "2"))
	f.stop()
	kept := f.log.String()
	for _, file := range must(filepath.Glob(filepath.Join(f.Dir, "ledger.db*"))) {
		kept += string(must(os.ReadFile(file)))
	}
	for _, secret := range []string{reader, f.secret} {
		if strings.Contains(kept, secret[len(secret)-26:]) || !strings.Contains(kept, "token:admin") {
			t.Error("the log or the ledger has a token, or lacks its name")
		}
	}
}
