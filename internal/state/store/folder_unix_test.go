//go:build unix

package store_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/state/store"
)

// onDisk describes everything under dir, hidden or not.
func onDisk(t *testing.T, dir string) map[string]fs.FileInfo {
	t.Helper()
	found := map[string]fs.FileInfo{}
	check(t, filepath.Walk(dir, func(name string, info fs.FileInfo, err error) error {
		found[name] = info
		return err
	}))
	return found
}

func wantNoLeftovers(t *testing.T, dir string) {
	t.Helper()
	for name, info := range onDisk(t, dir) {
		if info.Name()[0] == '.' {
			t.Errorf("%s was left", name)
		}
	}
}

func TestNothingToWriteModifiesNothing(t *testing.T) {
	dir, past := t.TempDir(), time.Now().Add(-time.Hour)
	check(t, write(openFolder(t, dir), fixed("a/b", "1")))
	for name := range onDisk(t, dir) {
		check(t, os.Chtimes(name, past, past))
	}
	check(t, write(openFolder(t, filepath.Join(dir, "absent"))))
	check(t, write(openFolder(t, dir), fixed("a/b", "1")))
	for name, info := range onDisk(t, dir) {
		if info.ModTime().After(past.Add(time.Minute)) {
			t.Errorf("%s changed", name)
		}
	}
}

func TestFilesAreWorldReadable(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	dir, sources := filepath.Join(t.TempDir(), "public"), t.TempDir()
	s := openFolder(t, dir)
	for name, mode := range map[string]fs.FileMode{"private": 0o600, "shared": 0o644} {
		source := filepath.Join(sources, name)
		check(t, errors.Join(os.WriteFile(source, nil, mode), os.Chmod(source, mode)))
		check(t, write(s, store.File{Path: name, Source: source, Link: true}, fixed("a/b/"+name, "")))
		original := onDisk(t, sources)[source]
		if linked := os.SameFile(original, onDisk(t, dir)[filepath.Join(dir, name)]); linked != (name == "shared") || original.Mode() != mode {
			t.Errorf("%s: linked %v, mode %v", name, linked, original.Mode())
		}
	}
	check(t, s.Write(t.Context(), manyFiles(40, "1"), nil))
	for name, info := range onDisk(t, dir) {
		if want := map[bool]fs.FileMode{true: 0o755, false: 0o644}[info.IsDir()]; info.Mode().Perm() != want {
			t.Errorf("%s: %v", name, info.Mode())
		}
	}
	wantNoLeftovers(t, dir)
}

func TestLinksCannotLeaveTheFolder(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	check(t, write(openFolder(t, outside), fixed("secret", "s")))
	check(t, os.Symlink(outside, filepath.Join(dir, "out")))
	check(t, os.Symlink(filepath.Join(outside, "secret"), filepath.Join(dir, "file")))
	check(t, syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o644))
	s := openFolder(t, dir)
	for _, path := range []string{"out/secret", "file", "pipe"} {
		if _, err := s.Open(t.Context(), path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("open %s: %v", path, err)
		}
	}
	for _, file := range []store.File{fixed("out/new", ""), fixed("out/deep/new", ""), fixed("out/secret", "s"), mutable("out/secret", "")} {
		if write(s, file) == nil {
			t.Errorf("wrote %s", file.Path)
		}
	}
	wantPaths(t, s, "")
	wantPaths(t, s, "out")
	check(t, write(s, mutable("file", "ours")))
	check(t, s.Delete(t.Context(), []string{"out/secret"}))
	wantFile(t, openFolder(t, outside), "secret", "s")
	if n := len(onDisk(t, outside)); n != 2 {
		t.Errorf("%d entries outside", n)
	}
	wantNoLeftovers(t, dir)
}

func TestKilledWriter(t *testing.T) {
	if dir := os.Getenv("STORE_TEST_WRITER"); dir != "" {
		for n := range 10_000 {
			check(t, release(openFolder(t, dir), n))
			fmt.Println(n)
		}
		return
	}
	dir := t.TempDir()
	s := openFolder(t, dir)
	for round := range 12 {
		writer := exec.Command(os.Args[0], "-test.run=^TestKilledWriter$")
		writer.Env = append(os.Environ(), "STORE_TEST_WRITER="+dir)
		out, err := writer.StdoutPipe()
		check(t, errors.Join(err, writer.Start()))
		if line, _ := bufio.NewReader(out).ReadString('\n'); line != "0\n" {
			t.Errorf("the writer said %q", line)
		}
		time.Sleep(time.Duration(round) * 700 * time.Microsecond)
		check(t, writer.Process.Kill())
		_ = writer.Wait()
		checkRelease(t, s)
	}
	check(t, os.MkdirAll(filepath.Join(dir, ".tufshard-tmp-OLD", ".0"), 0o755))
	check(t, os.WriteFile(filepath.Join(dir, ".tufshard-tmp-OLD", "1"), nil, 0o644))
	for _, entry := range entries(t, s, "") {
		if !store.ValidPath(entry.Path) {
			t.Errorf("listed %s", entry.Path)
		}
	}
	check(t, write(s, fixed("data/0", "0")))
	wantNoLeftovers(t, dir)
}

func TestWaitingForTheLockCanBeCancelled(t *testing.T) {
	dir := t.TempDir()
	check(t, openFolder(t, dir).Write(t.Context(), [][]store.File{{mutable("a", "1")}}, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
		defer cancel()
		if err := openFolder(t, dir).Write(ctx, [][]store.File{{mutable("a", "2")}}, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a second writer: %v", err)
		}
		return nil
	}))
	wantFile(t, openFolder(t, dir), "a", "1")
}
