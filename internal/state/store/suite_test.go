package store_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// opener returns a new handle on one store, as another process would have.
type opener func() store.Store

// runSuite is what every store must pass.
func runSuite(t *testing.T, newStore func(*testing.T) opener) {
	for name, test := range map[string]func(*testing.T, opener){
		"round trip": testRoundTrip, "absent": testAbsent, "create only": testCreateOnly, "damage": testDamage,
		"source": testSource, "list": testList, "illegal paths": testIllegalPaths, "guard": testGuard,
		"stalled writer": testStalledWriter, "phase order": testPhaseOrder, "racing creators": testRacingCreators,
		"bulk": testBulk, "seek": testSeek, "cancelled": testCancelled,
	} {
		t.Run(name, func(t *testing.T) { test(t, newStore(t)) })
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fixed(path, data string) store.File { return store.File{Path: path, Data: []byte(data)} }

func mutable(path, data string) store.File {
	return store.File{Path: path, Data: []byte(data), Replace: true}
}

func write(s store.Store, files ...store.File) error {
	return s.Write(context.Background(), [][]store.File{files}, nil)
}

func wantFile(t *testing.T, s store.Store, path, want string) {
	t.Helper()
	got, err := storetest.ReadFile(t.Context(), s, path, 1<<24)
	if err != nil || string(got) != want {
		t.Fatalf("%s holds %.40q, %v; want %.40q", path, got, err, want)
	}
}

func entries(t *testing.T, s store.Store, prefix string) (found []store.Entry) {
	t.Helper()
	check(t, s.List(t.Context(), prefix, func(e store.Entry) error { found = append(found, e); return nil }))
	slices.SortFunc(found, func(a, b store.Entry) int { return strings.Compare(a.Path, b.Path) })
	return found
}

func wantPaths(t *testing.T, s store.Store, prefix string, want ...string) {
	t.Helper()
	var got []string
	for _, entry := range entries(t, s, prefix) {
		got = append(got, entry.Path)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("under %q: %q, want %q", prefix, got, want)
	}
}

func testRoundTrip(t *testing.T, open opener) {
	s := open()
	for _, path := range []string{"top", "noarch/x-1!2.0+cpu-0.conda", "a b/é %41#?&.conda"} {
		for _, data := range []string{"a long first version", "short", "SHORT", ""} {
			check(t, write(s, mutable(path, data)))
			wantFile(t, open(), path, data)
		}
	}
	check(t, write(s, fixed("five", "12345")))
	if _, err := storetest.ReadFile(t.Context(), s, "five", 4); err == nil {
		t.Error("read a file over the limit")
	}
	_, err := storetest.ReadFile(t.Context(), s, "five", 5)
	check(t, err)
}

func testAbsent(t *testing.T, open opener) {
	s := open()
	wantPaths(t, s, "")
	check(t, s.Delete(t.Context(), []string{"never"}))
	check(t, write(s, fixed("a/gone", "1"), fixed("a/kept", "2")))
	check(t, s.Delete(t.Context(), []string{"a/gone", "a/never", "b/never"}))
	wantPaths(t, s, "", "a/kept")
	for _, path := range []string{"a/gone", "a", "a/kept/below"} {
		if _, err := s.Open(t.Context(), path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func testCreateOnly(t *testing.T, open opener) {
	s, path := open(), "tuf/top/1.root.json"
	check(t, write(s, fixed(path, "first"), fixed(path, "first")))
	before := entries(t, s, "")
	check(t, write(s, fixed(path, "first")))
	for _, other := range []string{"FIRST", "firs", "first!", ""} {
		err := s.Write(t.Context(), [][]store.File{{fixed(path, other)}, {fixed("later", "x")}}, nil)
		if !errors.Is(err, store.ErrConflict) || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: %v", other, err)
		}
	}
	wantFile(t, s, path, "first")
	if after := entries(t, s, ""); !slices.Equal(before, after) {
		t.Errorf("%v became %v", before, after)
	}
}

func testDamage(t *testing.T, open opener) {
	s, path := open(), layout.Shard("noarch", sha256.Sum256([]byte("shard")))
	check(t, write(s, mutable(path, "sherd")))
	check(t, write(s, fixed(path, "shard")))
	wantFile(t, s, path, "shard")
}

func testSource(t *testing.T, open opener) {
	s, source, data := open(), filepath.Join(t.TempDir(), "archive"), strings.Repeat("0123456789abcdef", 1<<14)
	check(t, os.WriteFile(source, []byte(data), 0o644))
	for range 2 {
		check(t, write(s, store.File{Path: "copy", Source: source}, store.File{Path: "link", Source: source, Link: true}))
	}
	wantFile(t, s, "link", data)
	check(t, os.WriteFile(source, []byte(data[:len(data)-1]+"!"), 0o644))
	if err := write(s, store.File{Path: "copy", Source: source}); !errors.Is(err, store.ErrConflict) {
		t.Errorf("another last byte: %v", err)
	}
	wantFile(t, s, "copy", data)
	for _, bad := range []string{source + "-missing", t.TempDir()} {
		if write(s, store.File{Path: "bad", Source: bad, Link: true}) == nil {
			t.Errorf("wrote %s", bad)
		}
	}
	wantPaths(t, s, "", "copy", "link")
}

func testList(t *testing.T, open opener) {
	s := open()
	check(t, write(s, fixed("p/num/a", "123"), fixed("p/num/deep/b", ""), fixed("p/numpy/c", ""), fixed("q", "")))
	wantPaths(t, s, "", "p/num/a", "p/num/deep/b", "p/numpy/c", "q")
	wantPaths(t, s, "p/num", "p/num/a", "p/num/deep/b")
	wantPaths(t, s, "p/num/", "p/num/a", "p/num/deep/b")
	wantPaths(t, s, "q")
	wantPaths(t, s, "none")
	if e := entries(t, s, "p")[0]; e.Size != 3 || time.Since(e.Modified).Abs() > time.Hour {
		t.Errorf("entry %v", e)
	}
	if err := s.List(t.Context(), "", func(store.Entry) error { return fs.ErrNotExist }); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the callback's error became %v", err)
	}
}

func testIllegalPaths(t *testing.T, open opener) {
	s := open()
	for _, path := range []string{".", "..", "../x", "a/../../x", "/x", "a//b", ".lock", "a/.b", `a\b`, "c:x", "a\x00", "\xff"} {
		_, opened := s.Open(t.Context(), path)
		for _, err := range []error{
			opened, write(s, fixed("fine", ""), fixed(path, "")), s.Delete(t.Context(), []string{path}),
			s.List(t.Context(), path, nil),
		} {
			if !errors.Is(err, fs.ErrInvalid) {
				t.Errorf("%q: %v", path, err)
			}
		}
	}
	wantPaths(t, s, "")
}

var errStale = errors.New("stale")

func testGuard(t *testing.T, open opener) {
	s := open()
	check(t, write(s, mutable("timestamp", "new")))
	phases := [][]store.File{{mutable("timestamp", "old"), mutable("bundle", "old")}, {fixed("later", "")}}
	if err := s.Write(t.Context(), phases, func(context.Context) error { return errStale }); !errors.Is(err, errStale) {
		t.Fatal(err)
	}
	wantFile(t, s, "timestamp", "new")
	wantPaths(t, s, "", "timestamp")
}

// A writer stalls just after its guard agreed, while a newer one runs.
func testStalledWriter(t *testing.T, open opener) {
	check(t, write(open(), mutable("existing", "1")))
	for _, path := range []string{"existing", "new"} {
		newer, stalled := make(chan error, 1), false
		err := open().Write(t.Context(), [][]store.File{{mutable(path, "2")}}, func(context.Context) error {
			if stalled {
				return errStale
			}
			stalled = true
			go func() { newer <- write(open(), mutable(path, "3")) }()
			select {
			case err := <-newer:
				newer <- err
			case <-time.After(300 * time.Millisecond): // it waits for our lock
			}
			return nil
		})
		if !errors.Is(err, errStale) {
			check(t, err)
		}
		check(t, <-newer)
		wantFile(t, open(), path, "3")
	}
}

// release writes a file, and then a long pointer that names it.
func release(s store.Store, n int) error {
	name := strconv.Itoa(n)
	return s.Write(context.Background(), [][]store.File{
		{fixed("data/"+name, name)}, {mutable("pointer", strings.Repeat(name+" ", 5000))},
	}, nil)
}

func checkRelease(t *testing.T, s store.Store) {
	t.Helper()
	pointer, err := storetest.ReadFile(t.Context(), s, "pointer", 1<<20)
	check(t, err)
	name, _, _ := strings.Cut(string(pointer), " ")
	if !bytes.Equal(pointer, bytes.Repeat([]byte(name+" "), 5000)) {
		t.Fatalf("a torn file of %d bytes", len(pointer))
	}
	wantFile(t, s, "data/"+name, name)
}

func testPhaseOrder(t *testing.T, open opener) {
	s, done := open(), make(chan error, 1)
	check(t, release(s, 0))
	go func() {
		var err error
		for n := 1; n < 20 && err == nil; n++ {
			err = release(s, n)
		}
		done <- err
	}()
	for len(done) == 0 {
		checkRelease(t, s)
	}
	check(t, <-done)
	check(t, s.Write(t.Context(), [][]store.File{{mutable("twice", "1")}, nil, {mutable("twice", "2")}}, nil))
	wantFile(t, s, "twice", "2")
}

func testRacingCreators(t *testing.T, open opener) {
	var group sync.WaitGroup
	var winners, winner atomic.Int64
	for n := range 8 {
		s := open()
		group.Go(func() {
			if err := write(s, fixed("tuf/top/2.root.json", strconv.Itoa(n))); err == nil {
				winners.Add(1)
				winner.Store(int64(n))
			} else if !errors.Is(err, store.ErrConflict) {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if winners.Load() != 1 {
		t.Fatalf("%d writers created one file", winners.Load())
	}
	wantFile(t, open(), "tuf/top/2.root.json", fmt.Sprint(winner.Load()))
}

func manyFiles(names int, version string) [][]store.File {
	phases := make([][]store.File, 2)
	for n := range names {
		repo := layout.Package("p" + strconv.Itoa(n))
		phases[0] = append(phases[0], fixed(repo.Dir()+"/"+version+".targets.json", string(repo)))
		phases[1] = append(phases[1], mutable(repo.Timestamp(), version+string(repo)))
	}
	return phases
}

func testBulk(t *testing.T, open opener) {
	s := open()
	check(t, s.Write(t.Context(), manyFiles(70, "1"), nil))
	phases := manyFiles(70, "2")
	check(t, s.Write(t.Context(), phases, nil))
	for _, file := range slices.Concat(phases...) {
		wantFile(t, s, file.Path, string(file.Data))
	}
	if n := len(entries(t, s, "")); n != 210 {
		t.Errorf("%d files", n)
	}
}

func testSeek(t *testing.T, open opener) {
	s := open()
	check(t, write(s, fixed("digits", "0123456789")))
	file, err := s.Open(t.Context(), "digits")
	check(t, err)
	defer file.Close()
	for _, back := range []int{3, 10, 0, 1} {
		_, err = file.(io.Seeker).Seek(int64(-back), io.SeekEnd)
		check(t, err)
		if rest, err := io.ReadAll(file); err != nil || string(rest) != "0123456789"[10-back:] {
			t.Errorf("the last %d bytes: %q, %v", back, rest, err)
		}
	}
}

func testCancelled(t *testing.T, open opener) {
	s := open()
	check(t, write(s, fixed("kept", "")))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, err := range []error{
		s.Write(ctx, [][]store.File{{fixed("new", "")}}, nil), s.Delete(ctx, []string{"kept"}),
		s.List(ctx, "", func(store.Entry) error { return nil }),
	} {
		if !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
	}
	wantPaths(t, s, "", "kept")
}
