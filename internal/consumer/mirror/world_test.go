package mirror

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store"
)

const (
	linux = "linux-64"
	day   = 24 * time.Hour
)

// world is a channel with the packages app, lib and base, and a folder to copy it to.
type world struct {
	*upstreamtest.Upstream
	t        *testing.T
	dir, app string
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{Upstream: upstreamtest.New(t), t: t, dir: filepath.Join(t.TempDir(), "copy")}
	// One step, since signing three is most of what a short test would cost.
	base, _ := w.Archives(layout.Noarch, "base", "1.0")
	lib, _ := w.Archives(linux, "lib", "1!2.0+local", `"depends":["base"]`)
	app, path := w.Archives(linux, "app", "1.0", `"depends":["lib"]`)
	_, err := release.Publish(t.Context(), w.Publisher, publishtest.Read(t, base, lib, app), release.AddOptions{})
	w.check(err)
	w.app = path
	return w
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// try runs with archives, and with an empty cache unless told otherwise.
func (w *world) try(configure ...func(*Options)) (Report, error) {
	dest, err := store.OpenFolder(w.dir)
	w.check(err)
	options := Options{Channel: w.Remote(), Dest: dest, Archives: true, Keep: layout.DefaultKeep}
	for _, change := range configure {
		change(&options)
	}
	return Run(w.t.Context(), options)
}

func (w *world) update(configure ...func(*Options)) Report {
	w.t.Helper()
	report, err := w.try(configure...)
	w.check(err)
	return report
}

func from(dir string) func(*Options) { return func(o *Options) { o.Channel.Location = dir } }

func keepNothing(o *Options) { o.Keep = 0 }

func full(o *Options) { o.Full = true }

// refused insists that a run fails in a given way, and that it changes nothing but the mirror's own notes.
func (w *world) refused(kind error, reason string, configure ...func(*Options)) {
	w.t.Helper()
	before := tree(w.t, w.dir)
	w.fails(kind, reason, configure...)
	if !maps.EqualFunc(before, tree(w.t, w.dir), bytes.Equal) {
		w.t.Fatal("the copy has changed")
	}
}

func (w *world) fails(kind error, reason string, configure ...func(*Options)) {
	w.t.Helper()
	if _, err := w.try(configure...); !errors.Is(err, kind) || !strings.Contains(err.Error(), reason) {
		w.t.Fatalf("the error is %v; want %v, with %q", err, kind, reason)
	}
}

func (w *world) audit() {
	w.t.Helper()
	w.check(audit.Check(w.t.Context(), audit.Options{Channel: w.dir, Root: w.Root, At: w.Now(), Archives: true, Pause: time.Millisecond}))
}

// exact insists that the copy passes an audit, and has only upstream's files.
func (w *world) exact() {
	w.t.Helper()
	w.audit()
	upstream := tree(w.t, w.Public)
	for path, data := range tree(w.t, w.dir) {
		if !bytes.Equal(data, upstream[path]) {
			w.t.Errorf("%s is not upstream's", path)
		}
	}
}

// identical also insists that no file of upstream's is missing, once both have dropped what is superseded.
func (w *world) identical() {
	w.t.Helper()
	_, err := upkeep.GC(w.t.Context(), w.Publisher, 0, false)
	w.check(err)
	w.update(keepNothing)
	w.exact()
	copied := tree(w.t, w.dir)
	for path := range tree(w.t, w.Public) {
		// Nothing names a former anchor, so a copy has only those that it saw. The front page is upstream's own.
		if copied[path] == nil && path != layout.FrontPage && (!layout.ContentAddressed(path) || !strings.HasSuffix(path, ".root.json")) {
			w.t.Errorf("the copy lacks %s", path)
		}
	}
}

func tree(t *testing.T, dir string) map[string][]byte {
	files := map[string][]byte{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && path != statePath {
			files[path], err = os.ReadFile(filepath.Join(dir, path))
		}
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	return files
}

// copied returns one file of the copy, or nil.
func (w *world) copied(path string) []byte {
	data, err := os.ReadFile(filepath.Join(w.dir, path))
	if !errors.Is(err, fs.ErrNotExist) {
		w.check(err)
	}
	return data
}

func (w *world) put(path string, data []byte) {
	name := filepath.Join(w.dir, path)
	if w.check(os.RemoveAll(name)); data != nil {
		w.check(os.MkdirAll(filepath.Dir(name), 0o755))
		w.check(os.WriteFile(name, data, 0o644))
	}
}

// fork returns the world with a copy of its copy. Links will do, since no file is changed in place.
func (w *world) fork() *world {
	other := *w
	other.dir = w.t.TempDir()
	err := fs.WalkDir(os.DirFS(w.dir), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || path == statePath || path == ".":
			return err
		case entry.IsDir():
			return os.Mkdir(filepath.Join(other.dir, path), 0o755)
		}
		return os.Link(filepath.Join(w.dir, path), filepath.Join(other.dir, path))
	})
	if !errors.Is(err, fs.ErrNotExist) {
		w.check(err)
	}
	return &other
}

// asked returns the requests since the last call, with hashes left out.
func (w *world) asked() (paths []string) {
	for _, path := range w.Requests() {
		if dir, base := filepath.Split(path); layout.ContentAddressed(path) {
			path = dir + "HASH" + base[64:]
		}
		paths = append(paths, path)
	}
	slices.Sort(paths)
	return paths
}
