package service

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
)

const postRecords = "POST /api/v1/packages/a/records?subdir=noarch"

func TestEveryKindOfUpload(t *testing.T) {
	f := started(t)
	if r := f.publish(f.archive("a", "1")).Result; r.Added != 1 || r.Archives != 1 || r.NewPackages != 1 {
		t.Errorf("got %+v", r)
	}
	listed := noarch("a", "2")
	f.publish(api.Archive("a", "noarch", listed.FileName, f.file([]byte(listed.FileName)), repodata(listed)))
	f.has("a", "1 2")
	f.audit(true)

	var many []publishtest.Record
	for i := range parseAtOnce / 100 {
		many = append(many, noarch("b", fmt.Sprint(i)))
	}
	if got := f.publish(api.Records("b", "noarch", repodata(many...))).Result.Added; got != len(many) {
		t.Errorf("added %d of %d", got, len(many))
	}
	f.publish(api.Records("c", "noarch", must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(repodata(noarch("c", "1"))))))
	if text := f.call("GET /noarch/repodata.json", "", nil).body; !strings.Contains(text, "c-1-0.conda") {
		t.Error("a published change is not in repodata.json")
	}

	if files := f.publish(retract(release.Deprecate, "a", "1")).Result.Files; fmt.Sprint(files) != "[noarch/a-1-0.conda]" {
		t.Errorf("deprecated %v", files)
	}
	f.has("a", "2")
	f.publish(retract(release.Undeprecate, "a", ""))
	f.publish(retract(release.Remove, "a", "2"))
	f.has("a", "1")
	f.audit(false)
	if left := f.spooled(); len(left) > 0 {
		t.Errorf("the spool still has %v", left)
	}
}

func TestOrderPerNameAndFailingAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	other := noarch("a", "2")
	other.Size++
	steps := []struct {
		api.Request
		why string
	}{
		{f.archive("a", "1"), ""}, // parsed later than the removal that follows it
		{retract(release.Remove, "a", "1"), ""},
		{upload("a", "2"), ""},
		{api.Records("a", "noarch", repodata(other)), "already published"},
		{api.Archive("a", "noarch", "a-9-0.conda", f.file([]byte("no zip\x00\xff")), nil), "a-9-0.conda"},
		{api.Records("a", "noarch", []byte(`{"packages":{"a-1-0.tar.bz2":`)), "truncated"},
		{api.Records("a", "noarch", []byte(`{}`)), "no record"},
		{api.Archive("a", "noarch", other.FileName, f.file([]byte("other")), repodata(other)), "its record does not say so"},
		{api.Archive("a", "noarch", "a-8-0.conda", f.file([]byte(other.FileName)), repodata(noarch("a", "2"))), "just that file"},
		{api.Submission("a", f.file([]byte("no zip"))), "the upload is not a usable submission"},
		{retract(release.Remove, "a", "7\x00"), "matches no record"},
		{upload("a", "3"), ""},
		{upload("b", "1"), ""},
	}
	var changes []api.Change
	for _, step := range steps {
		changes = append(changes, f.send(step.Request, api.SendOptions{}))
	}
	// What is parsed already goes ahead, unless it has to follow what is not.
	if settled := must(queue.Sign(t.Context(), f.Publisher)); len(settled) != 1 || settled[0].Name != "b" {
		t.Errorf("signed %+v", settled)
	}
	f.start(Options{})
	for i, step := range steps {
		f.expect(changes[i], map[bool]string{true: api.Published, false: api.Failed}[step.why == ""], step.why)
	}
	f.has("a", "2 3")
	f.expect(f.send(api.Records("a", "noarch", repodata(other)), api.SendOptions{Replace: true}), api.Published, "")
	f.audit(false)
	if left := f.spooled(); len(left) > 0 {
		t.Errorf("the spool still has %v", left)
	}
}

func TestRetriesAreOneChange(t *testing.T) {
	f := started(t)
	post := func(secret, version string) answer {
		return f.call("POST /api/v1/archives/a-1-0.conda", secret, bytes.NewReader(archiveOf("a", version)), api.RetryKeyHeader, "key")
	}
	first := f.expect(post(f.secret, "1").change(), api.Published, "")
	f.publish(retract(release.Remove, "a", ""))
	before := f.state()
	if again := post(f.secret, "1"); again.status != http.StatusAccepted || again.change().ID != first.ID {
		t.Errorf("the retry got %+v", again)
	}
	if other := post(f.secret, "2"); other.status != http.StatusConflict {
		t.Errorf("another upload with the key got %+v", other)
	}
	if f.has("a", ""); len(f.spooled()) > 0 || strings.Count(f.state(), "admin") != strings.Count(before, "admin") {
		t.Errorf("the retries left %s", f.state())
	}
	if second := f.expect(post(f.newToken("second", "a"), "1").change(), api.Published, ""); second.ID == first.ID {
		t.Error("two tokens share their keys")
	}
	if r := f.publish(f.archive("a", "1")).Result; r.Added+r.Archives+len(r.Packages) > 0 {
		t.Errorf("the same archive without a key did %+v", r)
	}
}

func TestMalformedRequestsLeaveNoTrace(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	good, before := string(repodata(noarch("a", "1"))), f.state()
	part := func(name string) string {
		return "--b\r\nContent-Disposition: form-data; name=" + name + "\r\n\r\n{}\r\n"
	}
	for _, c := range [][2]string{
		{postRecords + "&stagee=s", good}, {postRecords + "&stage=", good}, {postRecords + "&stage=a&stage=b", good},
		{postRecords + "&stage=s;", good}, {postRecords + "&replace=maybe", good}, {postRecords, string(zst.Compress([]byte(good)))},
		{"POST /api/v1/packages/a/records", good}, {"POST /api/v1/packages/a/records?subdir=..", good},
		{"POST /api/v1/packages/A%00/records?subdir=noarch", good},
		{"POST /api/v1/archives/a.conda", "x"}, {"POST /api/v1/archives/a-1-..%2F0.conda", "x"}, {"POST /api/v1/archives/a-1-0.json", "x"},
		{"POST /api/v1/archives/a-1-0.conda", part("other") + "--b--"},
		{"POST /api/v1/archives/a-1-0.conda", part("archive") + part("repodata") + "--b--"},
		{"POST /api/v1/archives/a-1-0.conda", part("archive")},
		{"POST /api/v1/packages/a/remove", `{"selectors":[{"all":true,"build":"1"}]}`}, {"POST /api/v1/packages/a/remove", `{"selectors":[]}`},
		{"POST /api/v1/packages/a/remove", `{"selectors":[null]}`},
		{"POST /api/v1/packages/a/remove?subdir=noarch", `{"selectors":[{"all":true}]}`},
		{"POST /api/v1/stages/%ff/commit", ""}, {"GET /api/v1/changes/x", ""}, {"GET /api/v1/journal?limit=0", ""},
	} {
		if got := f.call(c[0], f.secret, strings.NewReader(c[1]), "Content-Type", "multipart/form-data; boundary=b"); got.status != http.StatusBadRequest {
			t.Errorf("%q: got %+v", c, got)
		}
	}
	if f.state() != before {
		t.Errorf("they left %s", f.state())
	}
}

func TestLimits(t *testing.T) {
	t.Parallel()
	f := newFixture(t, func(c *config.Config) { c.Service.MaxUpload.Bytes, c.Service.MaxQueue = 1000, 2 }).start(Options{NoIndexer: true})
	large, before := "{"+strings.Repeat(" ", 999)+"}", f.state()
	for _, request := range []string{postRecords, "POST /api/v1/archives/a-1-0.conda", "POST /api/v1/packages/a/submission", "POST /api/v1/packages/a/remove"} {
		for _, body := range []io.Reader{strings.NewReader(large), io.MultiReader(strings.NewReader(large))} { // with a length, and without
			if got := f.call(request, f.secret, body); got.status != http.StatusRequestEntityTooLarge || f.state() != before {
				t.Errorf("%s: got %+v", request, got)
			}
		}
	}
	for _, query := range []string{"", "&stage=s"} {
		for i, want := range []int{202, 202, 429} {
			if got := f.call(postRecords+query, f.secret, bytes.NewReader(repodata(noarch("a", "1"))), api.RetryKeyHeader, fmt.Sprint(query, i)); got.status != want {
				t.Errorf("upload %d%s: got %+v", i, query, got)
			}
		}
	}
	if got := f.call(postRecords, f.secret, bytes.NewReader(repodata(noarch("a", "1"))), api.RetryKeyHeader, "0"); got.status != http.StatusAccepted {
		t.Errorf("a retry into a full queue: got %+v", got)
	}
	// A command waits for room while the indexer makes it.
	var requests []api.Request
	for i := range 9 {
		requests = append(requests, upload("b", fmt.Sprint(i)))
	}
	must(f.start(Options{}).admin.Deliver(t.Context(), api.These(requests...), api.DeliverOptions{}))
	f.has("b", "0 1 2 3 4 5 6 7 8")
}

func TestALostUploadFailsAndBlocksNothing(t *testing.T) {
	f := started(t)
	f.stage("s", f.archive("a", "1"))
	unparsed := f.start(Options{NoIndexer: true}).send(f.archive("b", "1"), api.SendOptions{})
	commit := f.send(api.Commit("s"), api.SendOptions{})
	if err := os.RemoveAll(filepath.Join(f.Dir, "spool")); err != nil {
		t.Fatal(err)
	}
	f.start(Options{}).expect(commit, api.Failed, "send it again")
	f.expect(unparsed, api.Failed, "send it again")
	f.publish(f.archive("a", "1"))
	f.audit(true)
}
