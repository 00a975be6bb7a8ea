package store_test

import (
	"path/filepath"
	"strconv"
	"testing"

	"github.com/tufshard/tufshard/internal/state/store"
)

func openFolder(t testing.TB, dir string) store.Store {
	t.Helper()
	s, err := store.OpenFolder(dir)
	check(t, err)
	return s
}

func TestFolder(t *testing.T) {
	runSuite(t, func(t *testing.T) opener {
		dir := filepath.Join(t.TempDir(), "not", "yet")
		return func() store.Store { return openFolder(t, dir) }
	})
}

func BenchmarkFolderBulk(b *testing.B) {
	phases := manyFiles(10_000, "1")
	for b.Loop() {
		check(b, openFolder(b, b.TempDir()).Write(b.Context(), phases, nil))
	}
}

func BenchmarkFolderRelease(b *testing.B) {
	s := openFolder(b, b.TempDir())
	for n := 0; b.Loop(); n++ {
		check(b, s.Write(b.Context(), manyFiles(6, strconv.Itoa(n)), nil))
	}
}
