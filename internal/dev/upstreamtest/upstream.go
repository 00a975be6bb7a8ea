// Package upstreamtest serves a real channel over HTTP to the tests of what
// reads it, and lets them see its requests and tamper with it.
package upstreamtest

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/server/static"
)

// Upstream is a channel and its server.
type Upstream struct {
	*publishtest.Channel
	URL string

	t         testing.TB
	mu        sync.Mutex
	requests  []string
	strangers []string
	before    func(path string)
	uncached  bool
}

// New serves an empty channel.
func New(t testing.TB, configure ...func(*publish.InitOptions)) *Upstream {
	t.Helper()
	u := &Upstream{Channel: publishtest.New(t, configure...), t: t}
	files, err := static.Folder(u.Public)
	u.check(err)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := strings.TrimPrefix(r.URL.Path, "/")
		u.mu.Lock()
		u.requests = append(u.requests, path)
		if r.UserAgent() != "tufshard" {
			u.strangers = append(u.strangers, path)
		}
		before, uncached := u.before, u.uncached
		u.mu.Unlock()
		if before != nil {
			before(path)
		}
		if uncached {
			http.FileServer(http.Dir(u.Public)).ServeHTTP(w, r)
		} else {
			files.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	u.URL = server.URL
	return u
}

func (u *Upstream) check(err error) {
	u.t.Helper()
	if err != nil {
		u.t.Fatal(err)
	}
}

// Remote reads the channel on its clock, with no cache.
func (u *Upstream) Remote() channel.Options {
	return channel.Options{Location: u.URL, Root: u.Root, Now: u.Now}
}

// Requests returns the sorted paths that were asked for since the last call.
func (u *Upstream) Requests() (paths []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	paths, u.requests = u.requests, nil
	slices.Sort(paths)
	return paths
}

// Strangers returns the paths that programs other than tufshard have asked for since the last call.
func (u *Upstream) Strangers() (paths []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	paths, u.strangers = u.strangers, nil
	return paths
}

// Before sets a function that runs before each answer.
func (u *Upstream) Before(hook func(path string)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.before = hook
}

// WithoutMaxAge ends the Cache-Control header.
func (u *Upstream) WithoutMaxAge() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.uncached = true
}

// Archives writes a real archive into a new channel folder. Each of extra is one more member of its record.
func (u *Upstream) Archives(subdir, name, version string, extra ...string) (dir, path string) {
	u.t.Helper()
	dir, path = u.t.TempDir(), subdir+"/"+name+"-"+version+"-0.conda"
	u.WriteFile(filepath.Join(dir, path), archivetest.Build(u.t, filepath.Base(path), archivetest.Index(name, version, subdir, extra...)))
	return dir, path
}

// Release publishes a real archive, and returns its path.
func (u *Upstream) Release(subdir, name, version string, extra ...string) (path string) {
	u.t.Helper()
	dir, path := u.Archives(subdir, name, version, extra...)
	_, err := release.Publish(u.t.Context(), u.Publisher, publishtest.Read(u.t, dir), release.AddOptions{Replace: true})
	u.check(err)
	return path
}

// Take retracts what a selector matches.
func (u *Upstream) Take(action release.Action, selector string) {
	u.t.Helper()
	_, err := release.Retract(u.t.Context(), u.Publisher, action, []string{selector}, release.RetractOptions{})
	u.check(err)
}

// RenewDue renews what is due.
func (u *Upstream) RenewDue() {
	u.t.Helper()
	_, err := upkeep.Renew(u.t.Context(), u.Publisher, false)
	u.check(err)
}

// Snapshot copies the published tree as it is now.
func (u *Upstream) Snapshot() (dir string) {
	u.t.Helper()
	dir = u.t.TempDir()
	u.check(os.CopyFS(dir, os.DirFS(u.Public)))
	return dir
}

// Contents are those of a package that installs NAME.txt, which holds text.
func Contents(subdir, name, version, text string, extra ...string) []archivetest.File {
	paths := fmt.Sprintf(`{"paths_version":1,"paths":[{"_path":"%s.txt","path_type":"hardlink","sha256":"%x","size_in_bytes":%d}]}`,
		name, sha256.Sum256([]byte(text)), len(text))
	return []archivetest.File{archivetest.Index(name, version, subdir, extra...), {Name: "info/paths.json", Content: paths}, {Name: name + ".txt", Content: text}}
}

// Installable publishes a package of Contents, and returns its path.
func (u *Upstream) Installable(subdir, name, version, text string, extra ...string) (path string) {
	u.t.Helper()
	dir, path := u.Archives(subdir, name, version)
	u.WriteFile(filepath.Join(dir, path), archivetest.Build(u.t, filepath.Base(path), Contents(subdir, name, version, text, extra...)...))
	_, err := release.Publish(u.t.Context(), u.Publisher, publishtest.Read(u.t, dir), release.AddOptions{})
	u.check(err)
	return path
}
