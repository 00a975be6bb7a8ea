package service

import (
	"bytes"
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
)

// fixture is a real channel and its service, in this process.
type fixture struct {
	*publishtest.Channel
	t       *testing.T
	service *Service
	url     string
	stop    func()
	log     syncBuffer
	// storeDown fails the publisher's reads and writes.
	storeDown atomic.Bool
	// secret is the token of admin, whose scope is *.
	secret string
	admin  *api.Client
}

func newFixture(t *testing.T, configure ...func(*config.Config)) *fixture {
	f := &fixture{t: t, Channel: publishtest.New(t, func(o *publish.InitOptions) {
		o.Config.Service.BatchPause.Duration = 0
		for _, change := range configure {
			change(&o.Config)
		}
	})}
	f.secret = f.newToken("admin", "*")
	return f
}

func started(t *testing.T, configure ...func(*config.Config)) *fixture {
	t.Parallel()
	return newFixture(t, configure...).start(Options{})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// start stops the service that is running, if any.
func (f *fixture) start(options Options) *fixture {
	if f.stop != nil {
		f.stop()
	}
	options.Log = slog.New(slog.NewTextHandler(&f.log, nil))
	options.WrapStore = func(s store.Store) store.Store { return flakyStore{s, &f.storeDown} }
	s := must(Open(f.t.Context(), f.Dir, options))
	ctx, cancel := context.WithCancel(f.t.Context())
	ready, done := make(chan struct{}), make(chan error, 1)
	go func() { done <- s.Run(ctx, func() { close(ready) }) }()
	select {
	case <-ready:
	case err := <-done:
		f.t.Fatal(err)
	}
	server := httptest.NewServer(s)
	f.service, f.url, f.stop = s, server.URL, sync.OnceFunc(func() {
		cancel()
		err := <-done
		server.Close()
		if err := errors.Join(err, s.Close()); err != nil || f.t.Failed() {
			f.t.Errorf("%v, with the log:\n%s", err, f.log.String())
		}
	})
	f.t.Cleanup(f.stop)
	f.admin = f.as(f.secret)
	return f
}

func (f *fixture) newToken(name string, scopes ...string) string {
	return must(token.Create(f.t.Context(), f.Ledger, name, scopes, "test"))
}

func (f *fixture) as(secret string) *api.Client { return must(api.NewClient(f.url, secret, nil)) }

func (f *fixture) send(r api.Request, options api.SendOptions) api.Change {
	f.t.Helper()
	change, err := f.admin.Send(f.t.Context(), r, options)
	if err != nil {
		f.t.Fatal(err)
	}
	return change
}

// expect waits for a change, which must end in a state, and with an error that says why.
func (f *fixture) expect(change api.Change, state, why string) api.Change {
	f.t.Helper()
	f.eventually(fmt.Sprint("change ", change.ID, " settles"), func() bool {
		change = must(f.admin.Change(f.t.Context(), change.ID))
		return change.Settled()
	})
	if change.State != state || !strings.Contains(change.Error, why) {
		f.t.Errorf("change %d is %s (%s), want %s (%s)", change.ID, change.State, change.Error, state, why)
	}
	return change
}

func (f *fixture) publish(r api.Request) api.Change {
	f.t.Helper()
	return f.expect(f.send(r, api.SendOptions{}), api.Published, "")
}

func (f *fixture) eventually(what string, done func() bool) {
	f.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(15 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatal("never happened: " + what)
		}
	}
}

type answer struct {
	status int
	header http.Header
	body   string
}

// call makes a request such as "GET /path", with headers as name and value.
func (f *fixture) call(request, secret string, body io.Reader, headers ...string) answer {
	method, path, _ := strings.Cut(request, " ")
	r := must(http.NewRequestWithContext(f.t.Context(), method, f.url+path, body))
	if secret != "" {
		r.Header.Set("Authorization", "Bearer "+secret)
	}
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	return answer{response.StatusCode, response.Header, string(must(io.ReadAll(response.Body)))}
}

func (a answer) change() (c api.Change) {
	_ = json.Unmarshal([]byte(a.body), &c)
	return c
}

// versions fetches a package as a new client would, and returns its versions in noarch.
func (f *fixture) versions(name string) string {
	f.t.Helper()
	reader := must(client.New(client.Options{}, client.Channel{URL: f.url, Root: f.Root, Token: f.secret}))
	defer reader.Close()
	result, err := reader.Fetch(f.t.Context(), client.Request{Specs: []string{name}, Subdir: "noarch"})
	if errors.Is(err, client.ErrNotFound) {
		return ""
	} else if err != nil {
		f.t.Fatal(err)
	}
	var versions []string
	for _, pkg := range result.Packages {
		for _, found := range pkg.Shards {
			for _, record := range must(found.Decode()).Records {
				versions = append(versions, record.Version())
			}
		}
	}
	return strings.Join(versions, " ")
}

func (f *fixture) has(name, versions string) {
	f.t.Helper()
	if got := f.versions(name); got != versions {
		f.t.Errorf("%s has the versions %q, want %q", name, got, versions)
	}
}

func (f *fixture) audit(archives bool) {
	f.t.Helper()
	if err := audit.Check(f.t.Context(), audit.Options{Channel: f.url, Root: f.Root, Token: f.secret, Archives: archives}); err != nil {
		f.t.Error(err)
	}
}

// state changes with anything that is queued, spooled, journalled or signed.
func (f *fixture) state() string {
	ctx := f.t.Context()
	return fmt.Sprint(must(f.Ledger.RecentChanges(ctx, 999)), must(f.Ledger.Journal(ctx, 999)), must(f.Ledger.Channel(ctx)).Revision, f.spooled())
}

func (f *fixture) spooled() []string {
	return must(fs.Glob(os.DirFS(f.Dir), "spool/[A-Z0-9]*"))
}

func repodata(records ...publishtest.Record) []byte {
	files := map[string]publishtest.Record{}
	for _, record := range records {
		files[record.FileName] = record
	}
	return must(json.Marshal(map[string]map[string]publishtest.Record{"packages.conda": files}, json.Deterministic(true)))
}

func noarch(name, version string) publishtest.Record {
	return publishtest.NewRecord("noarch", name, version)
}

func upload(name, version string) api.Request {
	return api.Records(name, "noarch", repodata(noarch(name, version)))
}

func retract(action release.Action, name, version string) api.Request {
	return must(api.Retract(string(action), name, []api.Selector{{Version: version, All: version == ""}}))
}

func archiveOf(name, version string) []byte {
	return must(synth.Record{Name: name, Version: version, Build: "0", Subdir: "noarch", Size: 100}.Archive())
}

func (f *fixture) file(content []byte) string {
	path := filepath.Join(f.t.TempDir(), "upload")
	if err := os.WriteFile(path, content, 0o644); err != nil {
		f.t.Fatal(err)
	}
	return path
}

func (f *fixture) archive(name, version string) api.Request {
	return api.Archive(name, "noarch", name+"-"+version+"-0.conda", f.file(archiveOf(name, version)), nil)
}

type syncBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *syncBuffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(data)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

type flakyStore struct {
	store.Store
	down *atomic.Bool
}

var errStoreDown = errors.New("the store is down")

func (s flakyStore) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	if s.down.Load() {
		return nil, errStoreDown
	}
	return s.Store.Open(ctx, path)
}

func (s flakyStore) Write(ctx context.Context, stages [][]store.File, guard func(context.Context) error) error {
	if s.down.Load() {
		return errStoreDown
	}
	return s.Store.Write(ctx, stages, guard)
}
