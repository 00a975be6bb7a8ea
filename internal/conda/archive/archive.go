// Package archive reads files out of conda's two archive formats (CEP 35),
// without unpacking them. Begin with [Walk].
package archive

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// Limits on how far an archive is searched. Metadata normally comes first.
const (
	maxUnpacked = 1 << 30
	maxEntries  = 1 << 20
)

// pastInfo is how far a .tar.bz2 is searched after its last file in info/.
// Build tools keep those files together, and bzip2 is slow.
const pastInfo = 1 << 20

// Part is a half of a .conda archive. A .tar.bz2 holds both in one.
type Part string

// The values are the prefixes of the members of a .conda.
const (
	Info    Part = "info-"
	Payload Part = "pkg-"
)

// Extension returns a file name's archive extension in lower case, or "".
func Extension(fileName string) string {
	for _, extension := range []string{record.Conda, record.TarBz2} {
		if record.HasExtension(fileName, extension) {
			return extension
		}
	}
	return ""
}

// Search says which files to read.
type Search struct {
	Part Part
	// Visit gets each regular file, and says when it has seen enough.
	Visit func(name string, content io.Reader) (done bool, err error)
}

// Walk visits the files of an archive, whose format fileName gives. It refuses
// a truncated archive without reading all of it.
func Walk(file *io.SectionReader, fileName string, search Search) error {
	switch Extension(fileName) {
	case record.Conda:
		return walkConda(file, search)
	case record.TarBz2:
		return walkTarBz2(file, search)
	}
	return errors.New("it is neither .conda nor .tar.bz2")
}

func walkTar(stream io.Reader, search Search) error {
	limited := &io.LimitedReader{R: stream, N: maxUnpacked}
	files := tar.NewReader(limited)
	hasIndex, infoEnd := false, int64(0)
	for range maxEntries {
		header, err := files.Next()
		if errors.Is(err, io.EOF) && limited.N > 0 {
			return nil
		}
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return fmt.Errorf("it is damaged: %w", err)
		}
		name, offset := path.Clean(header.Name), maxUnpacked-limited.N
		inInfo := strings.HasPrefix(name, "info/")
		if search.Part == Info && hasIndex && !inInfo && header.Size > infoEnd+pastInfo-offset {
			return nil
		}
		if header.Size > limited.N {
			return fmt.Errorf("its metadata is not within the limit of %d unpacked bytes", maxUnpacked)
		}
		if inInfo {
			hasIndex, infoEnd = hasIndex || name == IndexJSON, offset+header.Size
		}
		if header.Typeflag != tar.TypeReg {
			continue
		}
		if done, err := search.Visit(name, text.Sized{Reader: files, Size: header.Size}); done || err != nil {
			return err
		}
	}
	return fmt.Errorf("its metadata is not within the limit of %d files", maxEntries)
}

// IndexJSON is the file that describes a package.
const IndexJSON = "info/index.json"
