package cache

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const searchIndexSuffix = ".index"

// SearchIndex is the place of a subdir's search index. It goes with the trusted
// state that vouched for its records, and a reset removes both.
type SearchIndex struct {
	// Path is empty if nothing is kept on disk.
	Path    string
	scratch string
}

// SearchIndex has the schema's version in its name, so that two releases can share a cache.
func (c *Channel) SearchIndex(subdir string, schema int) SearchIndex {
	if c.dir == "" {
		return SearchIndex{}
	}
	return SearchIndex{filepath.Join(c.dir, fmt.Sprintf("%s.v%d%s", subdir, schema, searchIndexSuffix)), c.copiesDir()}
}

// Replace changes the file atomically, and only if write succeeds. It does not
// sync, since readers check what they read. The file's mtime is its expiry, which
// lets a release that cannot read an index tell that nobody uses it any more.
func (s SearchIndex) Replace(expires time.Time, write func(io.Writer) error) error {
	if s.Path == "" {
		return errors.New("a search index needs a cache folder")
	}
	file, err := os.CreateTemp(s.scratch, "*"+temporary) // where Collect finds it after a kill
	if err != nil {
		return unusable(err)
	}
	defer os.Remove(file.Name())
	if err := errors.Join(write(file), file.Close()); err != nil {
		return err
	}
	_ = os.Chtimes(file.Name(), time.Time{}, expires)
	// Windows refuses while a search has the old file mapped, which is not for long.
	for range 20 {
		if err = os.Rename(file.Name(), s.Path); !errors.Is(err, os.ErrPermission) {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	if err != nil {
		return unusable(err)
	}
	return nil
}

// RemoveAbandoned removes the channel's indexes, of any subdir and schema, that
// expired more than Grace ago.
func (s SearchIndex) RemoveAbandoned(now time.Time) {
	dir := filepath.Dir(s.Path)
	_ = eachFile(dir, func(info fs.FileInfo) {
		if s.Path != "" && strings.HasSuffix(info.Name(), searchIndexSuffix) && now.Sub(info.ModTime()) > Grace {
			_ = os.Remove(filepath.Join(dir, info.Name()))
		}
	})
}
