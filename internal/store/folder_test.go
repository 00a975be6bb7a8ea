package store_test

import (
	"path/filepath"
	"testing"

	"github.com/tufshard/tufshard/internal/store"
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
