package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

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
	address.Path = cmp.Or(address.Path, "/") // or JoinPath gives a path with no leading slash
	last := path.Base(address.Path)
	if archive.Extension(last) != "" {
		return fault.Input.Errorf("%s is an archive; download it, and give its path", display(address))
	}
	r.warn("%s is unverified: no signature was checked, and its archives are not copied", display(address))
	switch lower := strings.ToLower(last); {
	case strings.Contains(lower, ".json") || strings.HasSuffix(lower, ".msgpack.zst"):
		return r.readRemoteListing(address, false)
	case layout.IsPlatform(last) && (r.Subdir == "" || r.Subdir == last):
		return r.readRemoteSubdir(address)
	case r.Subdir != "":
		return r.readRemoteSubdir(address.JoinPath(r.Subdir))
	}
	return r.readRemoteChannel(address)
}

// readRemoteChannel tries every platform, since a channel does not list its subdirs.
func (r *reader) readRemoteChannel(channel *url.URL) error {
	var first error
	doubts := map[string][]string{}
	found := false
	for _, subdir := range layout.Platforms() {
		err := r.readRemoteSubdir(channel.JoinPath(subdir))
		missing, isMissing := errors.AsType[noListing](err)
		if err != nil && !isMissing {
			return err
		}
		found, first = found || err == nil, cmp.Or(first, err)
		if missing.doubtful != "" {
			doubts[missing.doubtful] = append(doubts[missing.doubtful], subdir)
		}
	}
	if !found {
		return fmt.Errorf("no subdir of %s has repodata or shards: %w", display(channel), first)
	}
	for _, answer := range slices.Sorted(maps.Keys(doubts)) {
		r.warn("%s answered %s for %s, which were taken as absent", display(channel), answer, strings.Join(doubts[answer], ", "))
	}
	return nil
}

// noListing means that the server has no such listing, or will not say.
type noListing struct {
	error
	// doubtful is an answer that may also mean a lack of credentials.
	doubtful string
}

func (n noListing) Unwrap() error { return n.error }

func (r *reader) readRemoteSubdir(subdir *url.URL) (missing error) {
	for _, file := range remoteListings {
		err := r.readRemoteListing(subdir.JoinPath(file), true)
		if _, isMissing := errors.AsType[noListing](err); !isMissing {
			return err
		}
		if file == "repodata.json" {
			missing = err
		}
	}
	return missing
}

func (r *reader) readRemoteListing(address *url.URL, placed bool) error {
	body, status, err := download(r.ctx, r.HTTP, address)
	if errors.Is(err, errWebPage) {
		return noListing{err, "with a web page"}
	}
	if isAbsent(status) {
		return noListing{err, map[int]string{http.StatusForbidden: "403"}[status]}
	}
	if err != nil {
		return err
	}
	defer body.Close()
	l := listing{display(address), path.Base(path.Dir(address.Path)), placed, address}
	if !strings.HasSuffix(strings.ToLower(address.Path), ".msgpack.zst") {
		_, err = r.readJSONListing(l, body)
		return err
	}
	r.work.grow(downloads)
	_, err = r.readShards(l, body)
	return err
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
