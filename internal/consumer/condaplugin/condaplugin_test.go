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
		options := u.Remote()
		options.Mirrors = []string{u.Public}
		opened := publishtest.Must(channel.Open(options))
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
		first.URL + "/noarch/x/app-1-0.conda":           "refused",
		files + "/linux-64/repodata.json":               "",
		first.URL + "/notices.json":                     "proxy:/c0/notices.json",
		first.URL + "/channeldata.json":                 "",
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
		url, subdir          string
		file, archive, index string
		want                 string
	}{
		"signed":                         {url: own, archive: signed.FileName},
		"the twin":                       {url: own, file: twin.FileName, archive: "twin"},
		"another channel's":              {url: other, archive: "anything"},
		"forged, whatever conda says":    {url: own, archive: "forged", want: "cannot be trusted"},
		"led away by a cached listing":   {url: other, subdir: u.URL + "/linux-64", archive: "forged", want: "index-cache"},
		"not signed":                     {url: u.URL + "/linux-64/app-2-0.conda", archive: signed.FileName, want: "no such file"},
		"deeper in a subdir":             {url: u.URL + "/linux-64/x/app-1-0.conda", archive: "forged", want: "SUBDIR/FILE"},
		"under a label":                  {url: u.URL + "/label/dev/linux-64/app-1-0.conda", archive: "anything"},
		"cleaned, and from a folder":     {url: u.Public + "/linux-64/app-1-0.conda", index: `{}`, want: "cannot be trusted"},
		"cleaned away":                   {url: own, index: `{}`},
		"cleaned, and vouched by itself": {url: own, index: `{"sha256":"x"}`, want: "cannot be trusted"},
	} {
		dir := t.TempDir()
		p := linked{Name: "app", URL: c.url, Subdir: c.subdir, Archive: filepath.Join(dir, cmp.Or(c.file, signed.FileName)), Unpacked: dir, SHA256: signed.SHA256}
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
		if a := s.ask(t, question{Link: []linked{{Name: "app", URL: address}}}); (a.Error != "") != fails || !fails && len(a.Notes) != 1 {
			t.Errorf("%s: %+v", address, a)
		}
	}
}
