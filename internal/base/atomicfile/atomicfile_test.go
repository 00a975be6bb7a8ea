//go:build unix

package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func expectAlone(t *testing.T, path, want string) {
	t.Helper()
	got, err := os.ReadFile(path)
	if entries, _ := os.ReadDir(filepath.Dir(path)); err != nil || string(got) != want || len(entries) != 1 {
		t.Errorf("the file holds %q, not %q, among %v: %v", got, want, entries, err)
	}
}

func TestAFileIsReplacedWholeOrNotAtAll(t *testing.T) {
	path, failure := filepath.Join(t.TempDir(), "file"), errors.New("disk full")
	if err := WriteBytes(path, Options{Durable: true}, []byte("old")); err != nil {
		t.Fatal(err)
	}
	err := Write(path, Options{}, func(w io.Writer) error { _, _ = io.WriteString(w, "half"); return failure })
	if !errors.Is(err, failure) {
		t.Errorf("the failure became %v", err)
	}
	expectAlone(t, path, "old")
	err = Write(path, Options{TempDir: t.TempDir()}, func(w io.Writer) error {
		_, err := io.WriteString(w, "new")
		expectAlone(t, path, "old")
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	expectAlone(t, path, "new")
}

func TestOnlyTheDefaultModeFollowsTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o027))
	path := filepath.Join(t.TempDir(), "file")
	for mode, want := range map[fs.FileMode]fs.FileMode{0: 0o640, 0o644: 0o644, 0o600: 0o600} {
		if err := WriteBytes(path, Options{Mode: mode}, nil); err != nil {
			t.Fatal(err)
		}
		if info, _ := os.Stat(path); info.Mode() != want {
			t.Errorf("mode %v gave %v", mode, info.Mode())
		}
	}
}

func TestAFileThatFailedToFinishGetsNoName(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	for _, content := range []string{"whole", "broken"} {
		file, err := Create(path, Options{Durable: true})
		if err != nil {
			t.Fatal(err)
		}
		if _, _ = file.WriteString(content); content == "broken" {
			_ = file.Close()
		}
		if finished, committed := file.Finish(), file.Commit(); (finished == nil) != (content == "whole") || !errors.Is(committed, finished) {
			t.Errorf("the %s file gave %v and %v", content, finished, committed)
		}
		file.Discard()
		expectAlone(t, path, "whole")
	}
}
