package ingest

import (
	"errors"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

const indexFile = "repodata_shards.msgpack.zst"

// listingFiles are the files that list a subdir, best first.
var listingFiles = []string{"repodata.json", "repodata.json.zst", "repodata.json.gz", "repodata.json.bz2", indexFile}

func (r *reader) readInput(input string) error {
	switch scheme, _, _ := strings.Cut(strings.ToLower(input), "://"); {
	case !strings.Contains(input, "://"):
		return r.readPath(input)
	case scheme == "http", scheme == "https":
		return r.readURL(input)
	case scheme == "file":
		address, err := url.Parse(input)
		if err != nil {
			return fault.Input.Wrap(err)
		}
		path := filepath.FromSlash(address.Path)
		if len(path) > 1 && filepath.VolumeName(path[1:]) != "" {
			path = path[1:] // file:///C:/channel
		}
		return r.readPath(path)
	default:
		return fault.Input.Errorf("cannot read %.20q URLs; give a path, or an http or https URL", scheme)
	}
}

func (r *reader) readPath(path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return fault.Input.Wrap(err)
	case info.IsDir():
		return r.readFolder(path)
	case archive.Extension(path) != "":
		r.files = append(r.files, localFile{path: path, subdir: r.Subdir})
		return nil
	}
	_, err = r.readFirstWhole([]form{r.localForm(listing{name: path, folder: folderOf(path)})})
	return err
}

// folder is what a folder holds, hidden files aside.
type folder struct {
	path        string
	listings    []string // of listingFiles, as they are spelled here
	runExports  []string
	files       []string
	children    []string
	hasArchives bool
}

func scanFolder(path string) (folder, error) {
	entries, err := os.ReadDir(path)
	if err != nil {
		return folder{}, fault.Input.Wrap(err)
	}
	f := folder{path: path}
	for _, entry := range entries {
		name := entry.Name()
		switch {
		case strings.HasPrefix(name, "."):
		case entry.IsDir() || entry.Type()&os.ModeSymlink != 0 && isFolder(filepath.Join(path, name)):
			f.children = append(f.children, name)
		default:
			f.add(name)
		}
	}
	return f, nil
}

func (f *folder) add(file string) {
	among := func(known []string, found *[]string) bool {
		rank := func(file string) int { return slices.Index(known, strings.ToLower(file)) }
		if rank(file) < 0 {
			return false
		}
		*found = append(*found, file)
		slices.SortStableFunc(*found, func(a, b string) int { return rank(a) - rank(b) })
		return true
	}
	if !among(listingFiles, &f.listings) && !among(runExportsFiles, &f.runExports) {
		f.files = append(f.files, file)
		f.hasArchives = f.hasArchives || archive.Extension(file) != ""
	}
}

// IsRepodata reports whether a file of a subdir is a form of repodata.json.
func IsRepodata(file string) bool { return file != indexFile && slices.Contains(listingFiles, file) }

// IsRunExports reports whether a file of a subdir is a form of run_exports.json.
func IsRunExports(file string) bool { return slices.Contains(runExportsFiles, file) }

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func (f folder) hasPackages() bool { return len(f.listings) > 0 || f.hasArchives }

// readFolder reads a subdir, a folder of archives, or a channel.
func (r *reader) readFolder(path string) error {
	top, err := scanFolder(path)
	if err != nil {
		return err
	}
	found := top.hasPackages()
	if found {
		name := folderOf(filepath.Join(path, "file"))
		if err := r.readOneFolder(top, name, layout.IsPlatform(name) && (r.Subdir == "" || r.Subdir == name)); err != nil {
			return err
		}
	}
	for _, name := range top.children {
		read, err := r.readChild(filepath.Join(path, name), name)
		if err != nil {
			return err
		}
		found = found || read
	}
	if !found {
		return fault.Input.Errorf("%s holds no repodata.json, shard index or archives, and no subdir with any", filepath.Join(path, r.Subdir))
	}
	return nil
}

func (r *reader) readChild(path, name string) (read bool, err error) {
	if r.Subdir != "" && name != r.Subdir {
		return false, nil
	}
	child, err := scanFolder(path)
	if errors.Is(err, fs.ErrPermission) && !layout.IsPlatform(name) { // such as lost+found
		r.warn("passed over a folder: %v", err)
		return false, nil
	}
	if err != nil || !child.hasPackages() {
		return false, err
	}
	switch illegal := layout.CheckSubdir(name); {
	case len(child.listings) == 0 && r.Subdir == "" && !layout.IsPlatform(name):
		r.warn("passed over the archives in %s, which is not a platform's subdir; give it as an input to publish them", path)
		return false, nil
	case illegal != nil:
		return true, r.reject(path, "", illegal)
	}
	return true, r.readOneFolder(child, name, true)
}

func (r *reader) readOneFolder(f folder, name string, placed bool) (err error) {
	subdir := r.Subdir
	if placed {
		subdir = name
	}
	var forms []form
	for _, file := range f.listings {
		forms = append(forms, r.localForm(listing{name: filepath.Join(f.path, file), folder: name, placed: placed}))
	}
	if len(forms) > 0 {
		before := r.batch.Records
		if subdir, err = r.readFirstWhole(forms); err != nil {
			return err
		}
		if f.hasArchives && !r.SomeArchives {
			r.mixed = append(r.mixed, mixedFolder{origin{r.listings[subdir], subdir}, r.batch.Records - before})
		}
		r.tryRunExports(subdir, f.runExports, func(file string, read func(io.Reader) error) error {
			return withFile(filepath.Join(f.path, file), read)
		})
	}
	for _, file := range f.files {
		path := filepath.Join(f.path, file)
		switch {
		case strings.EqualFold(file, "patch_instructions.json"):
			r.warn("%s is not applied by publishing; run tufshard patch on it", path)
		case len(forms) > 0 || archive.Extension(file) != "":
			r.files = append(r.files, localFile{path: path, subdir: subdir})
		}
	}
	return nil
}
