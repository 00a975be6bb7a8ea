package ingest

import (
	"cmp"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// listing is a repodata file or an index, and what its place says about its subdir.
type listing struct {
	name   string // its path or URL, for messages
	folder string // the name of the folder that holds it
	placed bool   // that folder is a subdir of a channel
}

func folderOf(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	return filepath.Base(filepath.Dir(path))
}

// subdirOf decides where a listing's records go. declared is its info.subdir.
func (r *reader) subdirOf(l listing, declared string) (string, error) {
	if err := layout.CheckSubdir(declared); declared != "" && err != nil {
		return "", fault.Input.Errorf("%s: info: %w", l.name, err)
	}
	switch {
	case l.placed && declared != "" && declared != l.folder:
		r.warn("%s says that it is for %s, and is read as %s, where it lies", l.name, declared, l.folder)
		return l.folder, nil
	case l.placed:
		return l.folder, nil
	case declared != "" && r.Subdir != "" && declared != r.Subdir:
		return "", fault.Input.Errorf("%s is for %s, not %s; leave out --subdir, or correct its info", l.name, declared, r.Subdir)
	case declared != "" || r.Subdir != "":
		return cmp.Or(declared, r.Subdir), nil
	case layout.IsPlatform(l.folder):
		return l.folder, nil
	}
	return "", fault.Input.Errorf("%s does not say which subdir it is for; give --subdir", l.name)
}

func (r *reader) readRepodataFile(l listing) (subdir string, err error) {
	file, err := os.Open(l.name)
	if err != nil {
		return "", fault.Input.Wrap(err)
	}
	defer file.Close()
	return r.readListing(l, file, func(baseURL string) string { return baseURL })
}

// readListing reads repodata. resolve turns its base_url into the one to report.
func (r *reader) readListing(l listing, content io.Reader, resolve func(string) string) (subdir string, err error) {
	switch {
	case l.placed:
		subdir = l.folder
	case r.Subdir != "":
		subdir = r.Subdir // finishListing refuses an info that says otherwise
	default:
		again := newReplay(content, r.TempDir)
		defer again.close()
		declared, err := r.declaredSubdir(again)
		if err != nil {
			return "", r.malformed(l.name, err)
		}
		if subdir, err = r.subdirOf(l, declared); err != nil {
			return "", err
		}
		if content, err = again.rewound(); err != nil {
			return "", err
		}
	}
	from := origin{l.name, subdir}
	info, err := r.readRepodata(from, content)
	if err != nil {
		return "", err
	}
	return subdir, r.finishListing(l, from, info, resolve)
}

func (r *reader) finishListing(l listing, from origin, info record.Info, resolve func(string) string) error {
	if _, err := r.subdirOf(l, info.Subdir); err != nil {
		return err
	}
	info.BaseURL = resolve(info.BaseURL)
	return r.addListing(from, info)
}

var errFound = errors.New("found")

// declaredSubdir reads up to info, which nearly always comes first.
func (r *reader) declaredSubdir(content io.Reader) (string, error) {
	json, err := openJSON(r.ctx, content)
	if err != nil {
		return "", err
	}
	defer json.close()
	var info record.Info
	err = json.all(func(key string) (err error) {
		if key != "info" {
			_, err = json.skip()
			return err
		}
		info, err = readInfo(json)
		return cmp.Or(err, errFound)
	})
	if errors.Is(err, errFound) {
		err = nil
	}
	return info.Subdir, err
}
