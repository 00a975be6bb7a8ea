package proxy

import (
	"bytes"
	"crypto/sha256"
	"encoding/json/v2"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const linux = "linux-64"

var (
	indexPath    = layout.Index(linux)
	repodataPath = layout.Repodata(linux)
)

// world is a channel with the packages app and lib, and a proxy for it.
type world struct {
	*upstreamtest.Upstream
	t        *testing.T
	proxy    *Proxy
	url      string
	app, lib string
}

func newWorld(t *testing.T, configure ...func(*publish.InitOptions)) *world {
	t.Parallel()
	w := &world{Upstream: upstreamtest.New(t, configure...), t: t}
	w.lib = w.Release(linux, "lib", "1!2.0+local")
	w.app = w.Release(linux, "app", "1.0", `"depends":["lib"]`)
	w.start(func(*Options) {})
	return w
}

// start replaces the proxy by one that knows nothing yet.
func (w *world) start(configure func(*Options)) {
	options := Options{Channel: w.Remote()}
	configure(&options)
	p, err := New(options)
	w.check(err)
	server := httptest.NewServer(p)
	w.t.Cleanup(func() {
		server.Close()
		w.check(p.Close())
	})
	w.proxy, w.url = p, server.URL
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// ask insists on a status. headers are names and values in turn.
func (w *world) ask(method, path string, status int, headers ...string) ([]byte, http.Header) {
	w.t.Helper()
	request, err := http.NewRequestWithContext(w.t.Context(), method, w.url+"/"+path, nil)
	w.check(err)
	for pair := range slices.Chunk(headers, 2) {
		if request.Header.Set(pair[0], pair[1]); pair[0] == "Host" {
			request.Host = pair[1]
		}
	}
	response, err := http.DefaultClient.Do(request)
	w.check(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	w.check(err)
	if response.StatusCode != status {
		w.t.Fatalf("%s %s: status %d, want %d: %.300q", method, path, response.StatusCode, status, body)
	}
	return body, response.Header
}

func (w *world) get(path string) []byte {
	w.t.Helper()
	body, _ := w.ask(http.MethodGet, path, http.StatusOK)
	return body
}

func (w *world) serves(path string, want []byte) {
	w.t.Helper()
	if got := w.get(path); !bytes.Equal(got, want) {
		w.t.Fatalf("%s is %.200q, want %.200q", path, got, want)
	}
}

func (w *world) fails(path, reason string) {
	w.t.Helper()
	body, header := w.ask(http.MethodGet, path, http.StatusBadGateway)
	var refusal map[string]string
	w.check(json.Unmarshal(body, &refusal))
	if !strings.Contains(refusal["message"], reason) || refusal["reason"] == "" || header.Get("Cache-Control") != "no-store" {
		w.t.Fatalf("%s fails with %q and %v, want %q and no-store", path, body, header, reason)
	}
}

func (w *world) lacks(path string) {
	w.t.Helper()
	w.ask(http.MethodGet, path, http.StatusNotFound)
}

func (w *world) index() shard.Index {
	w.t.Helper()
	index, err := shard.DecodeIndex(w.get(indexPath))
	w.check(err)
	return index
}

func (w *world) shardPath(index shard.Index, name string) string {
	w.t.Helper()
	i := slices.IndexFunc(index.Shards, func(entry shard.Entry) bool { return entry.Name == name })
	if i < 0 {
		w.t.Fatalf("the index lacks %s", name)
	}
	return layout.Shard(linux, index.Shards[i].SHA256)
}

func (w *world) shard(name string) shard.Shard {
	w.t.Helper()
	records, err := shard.Decode(w.get(w.shardPath(w.index(), name)))
	w.check(err)
	return records
}

type listing struct {
	Info    map[string]any            `json:"info"`
	Conda   map[string]map[string]any `json:"packages.conda"`
	TarBz2  map[string]map[string]any `json:"packages"`
	Removed []string                  `json:"removed"`
}

// repodata also refuses a file name that is listed twice.
func (w *world) repodata() (parsed listing) {
	w.t.Helper()
	w.check(json.Unmarshal(w.get(repodataPath), &parsed))
	return parsed
}

// list makes the catalog sign these entries beside its own.
func (w *world) list(entries ...shard.Entry) {
	index := w.Index(linux)
	w.SignIndex(index.Info.Subdir, index.Apply(shard.Index{Info: index.Info, Shards: entries}))
	w.Advance(DefaultInterval)
}

func recordJSON(name string, content []byte, extra ...string) string {
	return fmt.Sprintf(`{"name":%q,"version":"1.0","build":"0","build_number":0,"sha256":"%x"%s}`,
		name, sha256.Sum256(content), strings.Join(append([]string{""}, extra...), ","))
}
