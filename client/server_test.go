package client_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
)

// server serves files from memory, and logs what it answers.
type server struct {
	url string

	mu       sync.Mutex
	files    map[string][]byte
	handlers map[string]http.HandlerFunc
	before   func(*http.Request)
	maxAge   int
	missing  int
	log      []string // "STATUS PATH"
}

func newServer(t *testing.T) *server {
	s := &server{files: map[string][]byte{}, handlers: map[string]http.HandlerFunc{}, missing: http.StatusNotFound}
	running := httptest.NewServer(s)
	t.Cleanup(running.Close)
	s.url = running.URL
	return s
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := r.URL.Path[1:]
	var handler http.HandlerFunc
	var before func(*http.Request)
	s.change(func() { handler, before = s.handlers[path], s.before })
	if before != nil {
		before(r)
	}
	if handler != nil {
		handler(w, r)
		return
	}
	s.serveFile(w, r)
}

func (s *server) serveFile(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	path, status := r.URL.Path[1:], http.StatusOK
	data, ok := s.files[path]
	etag := fmt.Sprintf(`"%x"`, sha256.Sum256(data))
	if !ok {
		status = s.missing
	} else if r.Header.Get("If-None-Match") == etag {
		status = http.StatusNotModified
	}
	s.log = append(s.log, fmt.Sprint(status, " ", path))
	w.Header().Set("Cache-Control", fmt.Sprint("max-age=", s.maxAge))
	s.mu.Unlock()
	w.Header().Set("ETag", etag)
	w.WriteHeader(status)
	_, _ = w.Write(data)
}

func (s *server) change(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *server) put(path string, data []byte)   { s.putAll(map[string][]byte{path: data}) }
func (s *server) putAll(files map[string][]byte) { s.change(func() { maps.Copy(s.files, files) }) }
func (s *server) remove(path string)             { s.change(func() { delete(s.files, path) }) }
func (s *server) get(path string) []byte         { return s.save()[path] }

func (s *server) handle(path string, handler http.HandlerFunc) {
	s.change(func() { s.handlers[path] = handler })
}

func (s *server) save() (files map[string][]byte) {
	s.change(func() { files = maps.Clone(s.files) })
	return files
}

func (s *server) restore(files map[string][]byte) {
	s.change(func() { s.files, s.handlers = maps.Clone(files), map[string]http.HandlerFunc{} })
}

// requests returns the log, sorted, and clears it.
func (s *server) requests() (log []string) {
	s.change(func() { log, s.log = s.log, nil })
	slices.Sort(log)
	return log
}

func matching(log []string, part string) []string {
	return slices.DeleteFunc(slices.Clone(log), func(line string) bool { return !strings.Contains(line, part) })
}

// run is one process's worth of fetching.
type run struct {
	client.Options
	client.Request
	channels []client.Channel
}

func (w *world) channel() client.Channel { return client.Channel{URL: w.url, Root: w.root()} }

func (w *world) open(changes ...func(*run)) (*client.Client, client.Request) {
	r := run{
		Options:  client.Options{CacheDir: w.cache, Now: func() time.Time { return w.now }},
		Request:  client.Request{Specs: []string{"app"}, Subdir: linux},
		channels: []client.Channel{w.channel()},
	}
	for _, change := range changes {
		change(&r)
	}
	return must(client.New(r.Options, r.channels...)), r.Request
}

func (w *world) fetch(changes ...func(*run)) (*client.Result, error) {
	c, request := w.open(changes...)
	defer c.Close()
	return c.Fetch(w.t.Context(), request)
}

func specs(specs ...string) func(*run) { return func(r *run) { r.Specs = specs } }
func offline(r *run)                   { r.Offline = true }
func refresh(r *run)                   { r.Refresh = true }

// succeeds insists on exactly the records that the world has published.
func (w *world) succeeds(changes ...func(*run)) *client.Result {
	w.t.Helper()
	result, err := w.fetch(changes...)
	if err != nil {
		w.t.Fatalf("fetch failed: %v", err)
	}
	for _, p := range result.Packages {
		for _, s := range p.Shards {
			if p.Channel != w.url && len(result.Channels) > 1 {
				continue
			}
			got, want := must(s.Decode()), w.packages[p.Name].records[s.Subdir]
			if !bytes.Equal(got.Marshal(), shardOf(want).Marshal()) || s.Records != len(want) {
				w.t.Fatalf("%s has %d records in %s, which are not the %d published", p.Name, len(got.Records), s.Subdir, len(want))
			}
		}
	}
	return result
}

// fails insists on an exit code and on a part of the message.
func (w *world) fails(kind fault.Kind, text string, changes ...func(*run)) error {
	w.t.Helper()
	result, err := w.fetch(changes...)
	if result != nil || fault.ExitCode(err) != int(kind) || !strings.Contains(err.Error(), text) {
		w.t.Fatalf("got exit %d and %v; want exit %d and %q", fault.ExitCode(err), err, kind, text)
	}
	return err
}

func namesIn(result *client.Result) string {
	var names []string
	for _, p := range result.Packages {
		names = append(names, p.Name)
	}
	return strings.Join(names, " ")
}

func bothWays(t *testing.T, test func(*testing.T, *world)) {
	t.Parallel()
	t.Run("bundles", func(t *testing.T) { test(t, newWorld(t, false)) })
	t.Run("loose", func(t *testing.T) { test(t, newWorld(t, true)) })
}
