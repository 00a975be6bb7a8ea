package ingest

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// listing is a repodata file or an index, and what its place says about its subdir.
type listing struct {
	name    string   // its path or URL, for messages
	folder  string   // the name of the folder that holds it
	placed  bool     // that folder is a subdir of a channel
	address *url.URL // nil for a local file
}

// baseURL says where the archives are, given what the listing says.
func (l listing) baseURL(declared string) string {
	if l.address == nil {
		return declared
	}
	archives, err := folderURL(l.address, declared)
	if err != nil {
		return declared
	}
	return display(archives) // without credentials, since it may be published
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

func (r *reader) localForm(l listing) form {
	return form{l, func() (subdir string, err error) {
		err = withFile(l.name, func(content io.Reader) (err error) {
			if !l.isIndex() {
				subdir, err = r.readJSONListing(l, content)
			} else if subdir, err = r.readShards(l, content); err == nil {
				r.warn("%s is unverified: its shards match it, but no signature was checked", l.name)
			}
			return err
		})
		return subdir, err
	}}
}

func withFile(path string, read func(io.Reader) error) error {
	file, err := os.Open(path)
	if err != nil {
		return fault.Input.Wrap(err)
	}
	defer file.Close()
	return read(file)
}

func (l listing) isIndex() bool {
	return filepath.Ext(strings.TrimSuffix(strings.ToLower(l.name), ".zst")) == ".msgpack"
}

func (r *reader) readJSONListing(l listing, content io.Reader) (subdir string, err error) {
	switch {
	case l.placed:
		subdir = l.folder
	case r.Subdir != "":
		subdir = r.Subdir // an info that says otherwise is refused below
	default:
		if err := text.CheckSize(content, maxRepodata); err != nil {
			return "", r.malformed(l.name, err)
		}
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
	info, err := r.readRepodata(origin{l.name, subdir}, content)
	if err == nil {
		_, err = r.subdirOf(l, info.Subdir)
	}
	if err != nil {
		return "", err
	}
	return subdir, r.addListing(l, subdir, info)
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

// addListing notes that repodata or an index describes a subdir.
func (r *reader) addListing(l listing, name string, info record.Info) error {
	extra, err := withoutCounts(info.Extra)
	if err != nil {
		return fault.Input.Errorf("%s: info: %w", l.name, err)
	}
	subdir := r.batch.Subdirs[name]
	if extra != nil {
		if subdir.Extra != nil && !bytes.Equal(subdir.Extra, extra) {
			r.warn("%s: its info replaces that of an earlier input for %s", l.name, name)
		}
		subdir.Extra = extra
	}
	subdir.BaseURL = cmp.Or(l.baseURL(info.BaseURL), subdir.BaseURL)
	subdir.Listed = true
	r.batch.Subdirs[name], r.listings[name] = subdir, l.name
	return nil
}

// withoutCounts drops the optional figures of repodata_revisions (CEP 48),
// which the next publish would make wrong.
func withoutCounts(extra []byte) ([]byte, error) {
	if extra == nil {
		return nil, nil
	}
	var builder msgpack.Builder
	info, err := builder.FromJSON(extra)
	if err != nil {
		return nil, err
	}
	const key = "repodata_revisions"
	none := msgpack.AppendNil(nil)
	deletions := record.AppendMembers(nil, map[string]msgpack.Value{"n_packages": none, "oldest": none, "newest": none})
	revisions := map[string]msgpack.Value{}
	for revision := range info.Get(key).Members() {
		revisions[string(revision)] = deletions
	}
	change := none
	if len(revisions) > 0 {
		change = record.AppendMembers(nil, revisions)
	}
	info, err = builder.FromMsgpack(record.Merge(info, record.AppendMembers(nil, map[string]msgpack.Value{key: change})))
	if n, _, _ := info.Open(msgpack.Map); err != nil || n == 0 {
		return nil, err
	}
	return msgpack.AppendJSON(nil, info), nil
}
