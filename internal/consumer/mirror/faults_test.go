package mirror

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// resolves insists that whatever the copy names is there, for stock and verifying clients alike.
func (w *world) resolves() {
	w.t.Helper()
	files := tree(w.t, w.dir)
	hasArchives := func(subdir string, records shard.Shard, err error) {
		w.check(err)
		for _, record := range records.Records {
			if files[layout.Archive(subdir, record.FileName())] == nil {
				w.t.Fatalf("%s is named and missing", record.FileName())
			}
		}
	}
	for _, subdir := range []string{linux, layout.Noarch} {
		index, _ := shard.DecodeIndex(files[layout.Index(subdir)])
		for _, entry := range index.Shards {
			records, err := shard.Decode(files[layout.Shard(subdir, entry.SHA256)])
			hasArchives(subdir, records, err)
		}
	}
	if files[layout.Top.Bundle()] == nil {
		return
	}
	ctx := w.t.Context()
	opened, err := channel.Open(channel.Options{Location: w.dir, Root: w.Root, Now: w.Now})
	w.check(err)
	view, err := opened.Refresh(ctx, channel.Plan{})
	w.check(err)
	names, err := view.Names(ctx)
	w.check(err)
	for _, name := range names {
		repo, err := view.Package(ctx, name)
		w.check(err)
		for _, subdir := range repo.Subdirs() {
			records, _, err := view.Shard(ctx, repo, subdir)
			hasArchives(subdir, records, err)
		}
	}
}

// The tests that run the mirror once for each file or write read upstream as a folder.
// They are about the destination, and HTTP would take much of their time.
func (w *world) failEveryWrite() {
	whole := w.fork()
	whole.update(keepNothing)
	whole.exact()
	want := tree(w.t, whole.dir)
	for n := 1; ; n++ {
		stopped := w.fork()
		_, err := stopped.try(from(w.Public), func(o *Options) { o.Keep, o.Dest = 0, storetest.FailAt(o.Dest, n) })
		if err == nil && n > 10 {
			return
		}
		if !errors.Is(err, storetest.ErrInjected) {
			w.t.Fatalf("write %d: %v", n, err)
		}
		stopped.resolves()
		if stopped.update(from(w.Public), keepNothing); !maps.EqualFunc(want, tree(w.t, stopped.dir), bytes.Equal) {
			w.t.Fatalf("stopped at write %d, the next run made another copy", n)
		}
	}
}

func TestAFirstCopyStoppedAtEveryWrite(t *testing.T) { newWorld(t).failEveryWrite() }

func TestAnUpdateStoppedAtEveryWrite(t *testing.T) {
	w := newWorld(t)
	w.update()
	w.Release(linux, "app", "2.0", `"depends":["new"]`)
	w.Release(linux, "new", "1.0")
	w.Take(release.Remove, "app/1.0")
	w.failEveryWrite()
}

func TestARotationStoppedAtEveryWrite(t *testing.T) {
	w := newWorld(t)
	w.update()
	w.Change(rekey.Request{Rotate: []string{"freshness"}})
	w.failEveryWrite()
}

func TestWhatIsNamedIsWrittenFirst(t *testing.T) {
	w := newWorld(t)
	var recorder *storetest.Recorder
	w.update(func(o *Options) { recorder = storetest.Record(o.Dest); o.Dest = recorder })
	app, last := layout.Package("app"), -1
	for _, path := range []string{w.app, layout.Shard(linux, w.Index(linux).Shards[0].SHA256), app.Role("targets", 1), app.Bundle(), app.Timestamp(),
		layout.Top.Bundle(), layout.Top.Timestamp(), layout.Catalog.Bundle(), layout.Catalog.Timestamp(), layout.Index(linux), layout.Repodata(linux)} {
		phase := slices.IndexFunc(recorder.Phases(), func(paths []string) bool { return slices.Contains(paths, path) })
		if phase <= last {
			t.Errorf("%s is in phase %d, and what it names in %d", path, phase, last)
		}
		last = phase
	}
}

func TestDamageToAnyFileIsRepaired(t *testing.T) {
	w := newWorld(t)
	w.update()
	whole := tree(t, w.dir)
	for path, data := range whole {
		if strings.Contains(path, "hints") {
			continue // no client trusts them
		}
		flipped := bytes.Clone(data)
		flipped[len(flipped)/2] ^= 1
		for _, damaged := range [][]byte{flipped, nil} {
			w.put(path, damaged)
			if w.update(from(w.Public)); !maps.EqualFunc(whole, tree(t, w.dir), bytes.Equal) {
				t.Fatalf("%s was not repaired", path)
			}
		}
	}
	w.put(statePath, []byte("{"))
	w.update()
}

// watched is a store that tells of each file that is opened or written.
type watched struct {
	store.Store
	opening func(path string) error
	writing func(phases [][]store.File)
}

func (s watched) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	if s.opening != nil {
		if err := s.opening(path); err != nil {
			return nil, err
		}
	}
	return s.Store.Open(ctx, path)
}

func (s watched) Write(ctx context.Context, phases [][]store.File, guard func(context.Context) error) error {
	if s.writing != nil {
		s.writing(phases)
	}
	return s.Store.Write(ctx, phases, guard)
}

func TestAFileIsReadAgainOnlyIfItHasChanged(t *testing.T) {
	w := newWorld(t)
	cache := t.TempDir()
	cached := func(o *Options) { o.Channel.CacheDir = cache }
	w.update(cached)
	long := time.Now().Add(-time.Hour)
	backdate := func(path string, to time.Time) { w.check(os.Chtimes(filepath.Join(w.dir, path), to, to)) }
	for path := range tree(t, w.dir) {
		backdate(path, long)
	}
	w.update(cached)
	w.update(cached, func(o *Options) {
		o.Dest = watched{Store: o.Dest, opening: func(path string) error {
			if path == w.app || strings.Contains(path, "repodata.json") {
				t.Errorf("%s was read again", path)
			}
			return nil
		}}
	})
	for _, c := range []struct {
		modified  time.Time
		configure func(*Options)
	}{{long, full}, {long.Add(time.Second), cached}} {
		w.put(w.app, make([]byte, len(w.File(w.app))))
		backdate(w.app, c.modified)
		w.update(cached, c.configure)
		w.exact()
	}
}

func TestAnUnreadableCopyIsNotOverwritten(t *testing.T) {
	w := newWorld(t)
	old := w.Snapshot()
	w.Release(linux, "app", "2.0")
	w.update()
	w.refused(os.ErrPermission, "catalog", from(old), func(o *Options) {
		o.Dest = watched{Store: o.Dest, opening: func(path string) error {
			if strings.Contains(path, "catalog") {
				return os.ErrPermission
			}
			return nil
		}}
	})
}

func TestAStalledRunUndoesNothing(t *testing.T) {
	w := newWorld(t)
	w.update()
	w.Release(linux, "app", "2.0")
	w.Release(linux, "new", "1.0")
	stale := w.Snapshot()
	w.Release(linux, "app", "2.0", `"license":"replaced"`)
	w.Release(linux, "newer", "1.0")
	for n, overtaken := 1, true; overtaken; n++ {
		both, writes := w.fork(), 0
		var mu sync.Mutex
		var newest map[string][]byte
		_, _ = both.try(from(stale), func(o *Options) {
			o.Dest = watched{Store: o.Dest, writing: func([][]store.File) {
				mu.Lock()
				defer mu.Unlock()
				if writes++; writes == n {
					both.update(from(w.Public))
					newest = tree(t, both.dir)
				}
			}}
		})
		after := tree(t, both.dir)
		for path, data := range newest {
			if !bytes.Equal(after[path], data) {
				t.Fatalf("stalled at write %d, it put back an older %s", n, path)
			}
		}
		overtaken = newest != nil
	}
}

func TestRunsAtOnce(t *testing.T) {
	w := newWorld(t)
	var runs sync.WaitGroup
	for range 4 {
		runs.Go(func() {
			if _, err := w.try(); err != nil {
				t.Error(err)
			}
		})
	}
	runs.Wait()
	w.identical()
}
