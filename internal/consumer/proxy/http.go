package proxy

import (
	"context"
	"encoding/hex"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/repodata"
)

// errAbsent is the only way to a 404: signed metadata proves that there is no such file.
var errAbsent = errors.New("the channel's signed metadata lists no such file")

// resource is a file that is known to exist.
type resource struct {
	tag string
	// size is -1 where only opening would tell.
	size      int64
	immutable bool
	// open returns content that has been verified to its last byte.
	open func(context.Context) (content *io.SectionReader, release func(), err error)
}

// finder looks for a request's file in its subdir.
type finder func(*subdirState, context.Context) (resource, error)

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	subdir, find := route(r.URL.Path)
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		refuse(w, http.StatusMethodNotAllowed, "only GET and HEAD are served")
	case !strings.HasPrefix(r.RequestURI, "/"):
		refuse(w, http.StatusBadRequest, "this is a channel, not an HTTP proxy; give its URL as the channel's")
	case !p.isOwnHost(r.Host):
		refuse(w, http.StatusForbidden, "use localhost, an IP address or the name given to --listen")
	case r.Header.Get("Sec-Fetch-Site") == "cross-site":
		refuse(w, http.StatusForbidden, "web pages may not read this channel")
	case find == nil:
		refuse(w, http.StatusNotFound, "only notices.json and a subdir's shard index, shards, repodata.json, run_exports.json and archives are served")
	default:
		if strings.HasSuffix(r.URL.Path, path.Base(layout.Index(subdir))) {
			p.expectIndex(subdir)
		}
		p.answer(w, r, subdir, find)
	}
}

// isOwnHost defeats DNS rebinding, which needs a name that a web page's author controls.
func (p *Proxy) isOwnHost(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return strings.EqualFold(host, "localhost") || host != "" && strings.EqualFold(host, p.options.Host)
}

// route returns a nil finder for a path that is never served.
func route(urlPath string) (subdir string, _ finder) {
	// Clients join URLs in ways that leave "//" and "/./" in them.
	var parts []string
	for part := range strings.SplitSeq(urlPath, "/") {
		if part != "" && part != "." {
			parts = append(parts, part)
		}
	}
	if len(parts) == 1 && parts[0] == layout.Notices {
		return layout.Noarch, (*subdirState).findNotices
	}
	if len(parts) < 2 || layout.CheckSubdir(parts[0]) != nil {
		return "", nil
	}
	subdir, file, path := parts[0], parts[len(parts)-1], strings.Join(parts, "/")
	sum, _ := hex.DecodeString(strings.TrimSuffix(file, ".msgpack.zst"))
	switch {
	case path == layout.Index(subdir):
		return subdir, (*subdirState).findIndex
	case slices.Contains(repodata.Paths(subdir), path):
		return subdir, func(s *subdirState, _ context.Context) (resource, error) { return s.findListing(path), nil }
	case len(sum) == 32 && path == layout.Shard(subdir, [32]byte(sum)):
		return subdir, func(s *subdirState, ctx context.Context) (resource, error) { return s.findShard(ctx, [32]byte(sum)) }
	case len(parts) == 2 && layout.IsAttestations(file):
		return subdir, func(s *subdirState, ctx context.Context) (resource, error) { return s.findAttestations(ctx, file) }
	case len(parts) == 2 && layout.CheckFileName(file) == nil && !IsOtherMetadata(file):
		return subdir, func(s *subdirState, ctx context.Context) (resource, error) { return s.findArchive(ctx, file) }
	}
	return "", nil
}

// IsOtherMetadata knows what clients routinely probe, and so spares a search of every shard.
func IsOtherMetadata(file string) bool {
	return strings.HasSuffix(file, ".json.bz2") || strings.HasSuffix(file, ".jlap") || file == "index.html"
}

func (p *Proxy) answer(w http.ResponseWriter, r *http.Request, subdir string, find finder) {
	found, err := p.find(r.Context(), subdir, find, p.options.Interval)
	if errors.Is(err, errAbsent) || errors.Is(err, errRefused) {
		// A lock file can name what was published a moment ago, and an owner may just have signed again.
		found, err = p.find(r.Context(), subdir, find, recheckAfter)
	}
	if err == nil {
		err = send(w, r, found)
	}
	switch {
	case err == nil:
	case errors.Is(err, errAbsent):
		refuse(w, http.StatusNotFound, err.Error())
	default:
		if r.Context().Err() == nil && !p.options.Quiet {
			p.notify("cannot serve %s: %v", r.URL.Path, err)
		}
		// Never 404, which would make a client fall back to another file or channel.
		refuse(w, http.StatusBadGateway, err.Error())
	}
}

func (p *Proxy) find(ctx context.Context, subdir string, find finder, maxAge time.Duration) (resource, error) {
	s, err := p.current(ctx, maxAge)
	if err != nil {
		return resource{}, err
	}
	if s.subdirs[subdir] == nil {
		return resource{}, fmt.Errorf("no subdir %s: %w", subdir, errAbsent)
	}
	opened, err := s.subdirs[subdir].get(ctx)
	if err != nil {
		return resource{}, err
	}
	return find(opened, ctx)
}

// send opens nothing for a probe or a revalidation, since that can take a download.
func send(w http.ResponseWriter, r *http.Request, found resource) error {
	tag := `"` + found.tag + `"`
	unchanged := r.Header.Get("If-None-Match") == tag
	var content io.ReadSeeker
	if r.Method == http.MethodGet && !unchanged {
		opened, release, err := found.open(r.Context())
		if err != nil {
			return err
		}
		defer release()
		content = opened
	}
	header := w.Header()
	header.Set("ETag", tag)
	header.Set("Content-Type", layout.ContentType(r.URL.Path))
	header.Set("Accept-Ranges", "bytes")
	header.Set("Cache-Control", "no-cache")
	if found.immutable {
		header.Set("Cache-Control", "max-age=31536000, immutable")
	}
	switch {
	case unchanged:
		w.WriteHeader(http.StatusNotModified)
	case content != nil:
		http.ServeContent(w, r, "", time.Time{}, content)
	case found.size >= 0:
		header.Set("Content-Length", strconv.FormatInt(found.size, 10))
	}
	return nil
}

// refuse answers with the two members that conda prints.
func refuse(w http.ResponseWriter, status int, why string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.MarshalWrite(w, map[string]string{"reason": "refused by tufshard", "message": text.Lines(why)}, json.Deterministic(true))
}
