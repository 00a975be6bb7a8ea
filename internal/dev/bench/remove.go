package bench

import (
	"os"
	"path/filepath"
	"sync"
)

// removeTree is os.RemoveAll with many deletions at once. On a disk that
// discards each freed block, that is several times faster.
func removeTree(dir string) error {
	helpers := make(chan struct{}, 64)
	var remove func(name string, isDir bool)
	remove = func(name string, isDir bool) {
		var entries []os.DirEntry
		if isDir {
			entries, _ = os.ReadDir(name)
		}
		var children sync.WaitGroup
		for _, entry := range entries {
			child := filepath.Join(name, entry.Name())
			select {
			case helpers <- struct{}{}:
				children.Go(func() { remove(child, entry.IsDir()); <-helpers })
			default:
				remove(child, entry.IsDir())
			}
		}
		children.Wait()
		_ = os.Remove(name)
	}
	remove(dir, true)
	return os.RemoveAll(dir) // which reports whatever could not be removed
}
