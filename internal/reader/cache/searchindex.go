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

	"github.com/tufshard/tufshard/internal/base/atomicfile"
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
func (c Copies) SearchIndex(subdir string, schema int) SearchIndex {
	if c.dir == "" {
		return SearchIndex{}
	}
	return SearchIndex{filepath.Join(c.dir, fmt.Sprintf("%s.v%d%s", subdir, schema, searchIndexSuffix)), c.httpDir()}
}

// Replace changes the file atomically, and only if write succeeds. It does not
// sync, since readers check what they read. The file's mtime is its expiry, which
// lets a release that cannot read an index tell that nobody uses it any more.
func (s SearchIndex) Replace(expires time.Time, write func(io.Writer) error) error {
	if s.Path == "" {
		return errors.New("a search index needs a cache folder")
	}
	file, err := atomicfile.Create(s.Path, atomicfile.Options{Mode: 0o600, TempDir: s.scratch}) // where Collect finds it after a kill
	if err != nil {
		return unusable(err)
	}
	defer file.Discard()
	if err := write(file); err != nil {
		return err
	}
	_ = os.Chtimes(file.Name(), time.Time{}, expires)
	if err := file.Commit(); err != nil {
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
