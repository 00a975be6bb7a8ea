package upstreamtest

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
)

// Contents are those of a package that installs NAME.txt, which holds text.
func Contents(subdir, name, version, text string, extra ...string) []archivetest.File {
	paths := fmt.Sprintf(`{"paths_version":1,"paths":[{"_path":"%s.txt","path_type":"hardlink","sha256":"%x","size_in_bytes":%d}]}`,
		name, sha256.Sum256([]byte(text)), len(text))
	return []archivetest.File{archivetest.Index(name, version, subdir, extra...), {Name: "info/paths.json", Content: paths}, {Name: name + ".txt", Content: text}}
}

// Installable publishes a package of Contents, and returns its path.
func (u *Upstream) Installable(subdir, name, version, text string, extra ...string) (path string) {
	u.t.Helper()
	dir, path := u.Archives(subdir, name, version)
	u.WriteFile(filepath.Join(dir, path), archivetest.Build(u.t, filepath.Base(path), Contents(subdir, name, version, text, extra...)...))
	_, err := release.Publish(u.t.Context(), u.Publisher, publishtest.Read(u.t, dir), release.AddOptions{})
	u.check(err)
	return path
}
