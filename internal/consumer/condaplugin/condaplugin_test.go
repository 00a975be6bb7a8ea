package condaplugin

import (
	"bytes"
	"cmp"
	"encoding/json/v2"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/verify"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

const linux, files = "linux-64", "https://files.test/c"

func serverOf(t *testing.T, upstreams ...*upstreamtest.Upstream) *Server {
	s := &Server{ProxyURL: "proxy:"}
	for i, u := range upstreams {
		opened := publishtest.Must(channel.Open(u.Remote()))
		t.Cleanup(func() { _ = opened.Close() })
		s.Channels = append(s.Channels, &verify.Channel{Channel: opened, Name: fmt.Sprint("c", i)})
	}
	return s
}

func (s *Server) ask(t *testing.T, q question) (a answer) {
	t.Helper()
	var out bytes.Buffer
	err := s.Answer(t.Context(), bytes.NewReader(publishtest.Must(json.Marshal(q))), &out)
	if err = cmp.Or(err, json.Unmarshal(out.Bytes(), &a)); err != nil {
		t.Fatal(err)
	}
	return a
}

func TestRoutes(t *testing.T) {
	t.Parallel()
	atFiles := func(o *publish.InitOptions) { o.Config.BaseURL = files }
	first, second := upstreamtest.New(t, atFiles), upstreamtest.New(t, atFiles)
	disputed := publishtest.NewRecord(linux, "lib", "1")
	first.Add(publishtest.NewRecord(linux, "app", "1"), disputed)
	disputed.SHA256 = digest.Hex(nil)
	second.Add(publishtest.NewRecord(linux, "app", "1"), disputed)
	s := serverOf(t, first, second)
	for address, want := range map[string]string{
		second.URL + "/t/token/noarch/repodata.json":    "proxy:/c1/noarch/repodata.json",
		first.URL + "/noarch/./shards/ab.msgpack.zst":   "proxy:/c0/noarch/shards/ab.msgpack.zst",
		first.URL + "/noarch/repodata.jlap":             "proxy:/c0/noarch/repodata.jlap",
		second.URL + "/noarch/a-1%232-0.conda":          "proxy:/c1/noarch/a-1%232-0.conda",
		files + "/linux-64/app-1-0.conda":               "proxy:/c0/linux-64/app-1-0.conda",
		files + "/linux-64/lib-1-0.conda":               "refused",
		files + "/linux-64/ghost-1-0.conda":             "refused",
		files + "/linux-64/repodata.json":               "",
		first.URL + "/notices.json":                     "",
		first.URL + "/label/dev/noarch/repodata.json":   "",
		first.URL + "/my-builds/linux-64/app-1-0.conda": "",
	} {
		if a := s.ask(t, question{Route: address}); a.Error != "" && want != "refused" || a.Error == "" && a.URL != want {
			t.Errorf("%s gave %+v, want %q", address, a, want)
		}
	}
	if a := s.ask(t, question{Configured: []string{first.URL, "https://lost.test"}}); !strings.Contains(a.Error, "lost.test") {
		t.Errorf("a channel that is not remembered gave %+v", a)
	}
}

func TestWhatIsAboutToBeLinked(t *testing.T) {
	t.Parallel()
	u := upstreamtest.New(t)
	signed, twin := publishtest.NewRecord(linux, "app", "1"), publishtest.NewRecord(linux, "app", "1")
	twin.FileName, twin.SHA256 = "app-1-0.tar.bz2", digest.Hex([]byte("twin"))
	u.Add(signed, twin)
	s, own, other := serverOf(t, u), u.URL+"/linux-64/app-1-0.conda", "https://other.test/linux-64/app-1-0.conda"
	for name, c := range map[string]struct {
		urls                 []string
		file, archive, index string
		want                 string
	}{
		"signed":                         {urls: []string{own, own}, archive: signed.FileName},
		"the twin":                       {urls: []string{own}, file: twin.FileName, archive: "twin"},
		"another channel's":              {urls: []string{other}, archive: "anything"},
		"forged, whatever conda says":    {urls: []string{own}, archive: "forged", want: "cannot be trusted"},
		"led away by a cached listing":   {urls: []string{other, own}, archive: "forged", want: "differs"},
		"not signed":                     {urls: []string{u.URL + "/linux-64/app-2-0.conda"}, archive: signed.FileName, want: "no such file"},
		"cleaned away":                   {urls: []string{own}, index: `{}`},
		"cleaned, and vouched by itself": {urls: []string{own}, index: `{"sha256":"x"}`, want: "cannot be trusted"},
	} {
		dir := t.TempDir()
		p := linked{Name: "app", URLs: c.urls, Archive: filepath.Join(dir, cmp.Or(c.file, signed.FileName)), Unpacked: dir, SHA256: signed.SHA256}
		if u.WriteFile(filepath.Join(dir, "info", "index.json"), []byte(c.index)); c.archive != "" {
			u.WriteFile(p.Archive, []byte(c.archive))
		}
		if a := s.ask(t, question{Link: []linked{p}}); (a.Error == "") != (c.want == "") || !strings.Contains(a.Error, c.want) || a.Error != "" && !strings.Contains(a.Error, "package app") {
			t.Errorf("%s: %+v, want %q", name, a, c.want)
		}
	}
	// A channel that is down stops its own packages, and no others.
	u.Put(layout.Top.Dir(), nil)
	for address, fails := range map[string]bool{own: true, other: false} {
		if a := s.ask(t, question{Link: []linked{{Name: "app", URLs: []string{address}}}}); (a.Error != "") != fails {
			t.Errorf("%s: %+v", address, a)
		}
	}
}
