package spill

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestStreamsSurviveSpilling(t *testing.T) {
	dir := t.TempDir()
	s, random := New(dir, 300), rand.New(rand.NewPCG(1, 2))
	want := make([][]byte, 5)
	for i := range 2000 {
		id, data := random.IntN(len(want)), bytes.Repeat([]byte{byte(i)}, random.IntN(40))
		if err := s.Append(id, data); err != nil {
			t.Fatal(err)
		}
		want[id] = append(want[id], data...)
		from := random.IntN(len(want[id]) + 1)
		got := make([]byte, random.IntN(min(200, len(want[id])-from)+1))
		if err := s.ReadAt(id, got, int64(from)); err != nil || !bytes.HasPrefix(want[id][from:], got) {
			t.Fatalf("step %d: read %x, %v", i, got, err)
		}
	}
	if s.fileSize == 0 || s.buffered > 300 {
		t.Errorf("%d bytes are on disk and %d in memory", s.fileSize, s.buffered)
	}
	for id := range want {
		if got, err := io.ReadAll(s.Reader(id)); err != nil || !bytes.Equal(got, want[id]) {
			t.Errorf("stream %d differs: %v", id, err)
		}
	}
	if err := s.ReadAt(0, make([]byte, 1), s.Size(0)); err == nil {
		t.Error("read past the end")
	}
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestTheFolderIsNeededOnlyPastTheLimit(t *testing.T) {
	s := New(filepath.Join(t.TempDir(), "absent"), 4)
	if err := s.Append(0, []byte("1234")); err != nil {
		t.Error(err)
	}
	if err := s.Append(0, []byte("5")); err == nil {
		t.Error("no error without a folder")
	}
}
