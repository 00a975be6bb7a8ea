package store

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
)

const lockPoll = 2 * time.Millisecond

// dirLock locks a folder itself, which leaves no file behind and ends with its
// process. Windows needs a file, but lets only its last user delete it.
type dirLock struct{ *flock.Flock }

func newDirLock(dir string) dirLock {
	if onWindows {
		return dirLock{flock.New(filepath.Join(dir, ".lock"))}
	}
	return dirLock{flock.New(dir, flock.SetFlag(os.O_RDONLY))}
}

func (l dirLock) release() {
	_ = l.Close()
	if onWindows {
		_ = os.Remove(l.Path())
	}
}

// lock excludes every other writer of the folder.
func (f *folder) lock(ctx context.Context) (unlock func(), err error) {
	select {
	case f.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	lock := newDirLock(f.dir)
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		<-f.turn
		return nil, fmt.Errorf("lock the store %s: %w", f.dir, err)
	}
	return func() { lock.release(); <-f.turn }, nil
}
