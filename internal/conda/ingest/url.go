package ingest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

// Download passes the file at a URL to read, and may do so again from its start after a
// failure. The credentials are those for input, which named the URL. A file that the server
// lacks is fs.ErrNotExist, and one for which it wants other credentials may be fs.ErrPermission.
type Download func(ctx context.Context, input, address *url.URL, read func(io.Reader) error) error

var tokenInPath = regexp.MustCompile(`^/t/[^/]+`)

// display leaves out every place where conda URLs carry secrets.
func display(address *url.URL) string {
	return (&url.URL{Scheme: address.Scheme, Host: address.Host, Path: tokenInPath.ReplaceAllString(address.Path, "")}).String()
}

// downloads is how many shards are requested at once.
const downloads = 16

// remoteListings are tried in order. Repodata is one request, and shards are many.
var remoteListings = []string{"repodata.json.zst", "repodata.json", indexFile, "repodata.json.bz2"}

// readURL reads another channel, one of its subdirs, or one listing.
func (r *reader) readURL(input string) error {
	address, err := url.Parse(input)
	if err != nil || address.Host == "" {
		return fault.Input.Errorf("an input is not a valid URL") // it may hold a password
	}
	if r.Download == nil {
		return fault.Input.Errorf("%s cannot be read here; give a path", display(address))
	}
	address.Path = cmp.Or(address.Path, "/") // or JoinPath gives a path with no leading slash
	last := path.Base(address.Path)
	if archive.Extension(last) != "" {
		return fault.Input.Errorf("%s is an archive; download it, and give its path", display(address))
	}
	var found []string
	switch lower := strings.ToLower(last); {
	case strings.Contains(lower, ".json") || strings.HasSuffix(lower, ".msgpack.zst"):
		var subdir string
		subdir, err = r.readFirstWhole([]form{r.remoteForm(address, false)})
		found = []string{subdir}
	case layout.IsPlatform(last) && (r.Subdir == "" || r.Subdir == last):
		found, err = []string{last}, r.readRemoteSubdir(address)
	case r.Subdir != "":
		found, err = []string{r.Subdir}, r.readRemoteSubdir(address.JoinPath(r.Subdir))
	default:
		found, err = r.readRemoteChannel(address)
	}
	r.warn("%s is unverified: no signature was checked, and its archives are not copied. Subdirs found: %s", display(address), strings.Join(found, ", "))
	return err
}

// readRemoteChannel tries every platform, since a channel does not list its subdirs.
func (r *reader) readRemoteChannel(channel *url.URL) (found []string, err error) {
	var first error
	var doubtful []string
	for _, subdir := range layout.Platforms() {
		err := r.readRemoteSubdir(channel.JoinPath(subdir))
		switch _, isAbsent := errors.AsType[noListing](err); {
		case err == nil:
			found = append(found, subdir)
		case !isAbsent:
			return nil, err
		case errors.Is(err, fs.ErrPermission):
			doubtful = append(doubtful, subdir)
		}
		first = cmp.Or(first, err)
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("no subdir of %s has repodata or shards: %w", display(channel), first)
	}
	if len(doubtful) > 0 {
		r.warn("%s answered with a web page or 403 for %s, which were taken as absent", display(channel), text.Few(doubtful))
	}
	return found, nil
}

// noListing means that the server has no such listing, or will not say.
type noListing struct{ error }

func (n noListing) Unwrap() error { return n.error }

func (r *reader) readRemoteSubdir(address *url.URL) error {
	var forms []form
	for _, file := range remoteListings {
		forms = append(forms, r.remoteForm(address.JoinPath(file), true))
	}
	subdir, err := r.readFirstWhole(forms)
	if err == nil {
		r.tryRunExports(subdir, []string{"run_exports.json.zst", "run_exports.json"}, func(file string, read func(io.Reader) error) error {
			return r.Download(r.ctx, address, address.JoinPath(file), read)
		})
	}
	return err
}

func (r *reader) remoteForm(address *url.URL, placed bool) form {
	l := listing{display(address), path.Base(path.Dir(address.Path)), placed, address}
	return form{l, func() (subdir string, err error) {
		takeBack, arrived := r.savepoint(), false
		var index []byte
		err = r.Download(r.ctx, address, address, func(content io.Reader) (err error) {
			if arrived, err = true, takeBack(); err == nil && l.isIndex() {
				index, err = text.ReadBytes(content, record.MaxIndexSize) // its shards must not wait for this request
				return fault.Input.Wrap(err)
			} else if err == nil {
				subdir, err = r.readJSONListing(l, content)
			}
			return err
		})
		switch {
		case err == nil && l.isIndex():
			return r.readShards(l, bytes.NewReader(index))
		case !arrived && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)):
			err = noListing{err}
		}
		return subdir, err
	}}
}

// folderURL resolves a listing's reference to a folder. Empty means its own.
func folderURL(listing *url.URL, reference string) (*url.URL, error) {
	if reference == "" {
		reference = "."
	}
	folder, err := listing.Parse(strings.TrimSuffix(reference, "/") + "/")
	if err == nil && folder.Scheme != "http" && folder.Scheme != "https" {
		return nil, fmt.Errorf("%.80q is not an http or https URL", reference)
	}
	return folder, err
}
