package condaplugin

import (
	"context"
	"encoding/hex"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/consumer/verify"
)

// linked is a package that conda is about to install from its package cache.
type linked struct {
	Name string `json:"name"`
	// URL is the record's, and Subdir is the URL of the subdir whose listing it came from, if any.
	URL    string `json:"url"`
	Subdir string `json:"subdir"`
	// Archive and Unpacked are in the package cache. The archive may have been cleaned away.
	Archive  string `json:"archive"`
	Unpacked string `json:"unpacked"`
	// SHA256 is the cache's word on the archive.
	SHA256 string `json:"sha256"`
}

// checkLinked covers what never came through the proxy: what was in a cache, and what was fetched from elsewhere.
func (s *Server) checkLinked(ctx context.Context, packages []linked) (notes []string, _ error) {
	entries, err := parallel.Map(ctx, runtime.GOMAXPROCS(0), packages, entryOf)
	if err != nil {
		return nil, err
	}
	outcomes, err := verify.Check(ctx, s.Channels, entries, verify.Options{})
	if err != nil {
		return nil, err
	}
	var failures []error
	for i, o := range outcomes {
		p := packages[i]
		// A forged listing in conda's cache can give a record any URL, but not another channel.
		listed, _ := location.Parse(p.Subdir + "/" + url.PathEscape(filepath.Base(p.Archive)))
		if errors.Is(o.Err, verify.ErrNoChannel) && slices.ContainsFunc(s.Channels, func(c *verify.Channel) bool { return c.IsInSubdir(listed) }) {
			o.Err = errors.New("the listing of a remembered channel has led conda there; run 'conda clean --index-cache'")
		}
		if err := p.refusal(o); err != nil {
			failures = append(failures, err)
		} else if note := noteOn(o); note != "" && !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
	}
	return notes, errors.Join(failures...)
}

func (p linked) refusal(o verify.Outcome) error {
	switch {
	case o.Err == nil, errors.Is(o.Err, verify.ErrNoChannel):
		return nil
	case errors.Is(o.Err, verify.ErrNoSHA256):
		o.Err = errors.New("its archive is gone, and nothing else shows its SHA-256")
	case !errors.Is(o.Err, verify.ErrDiffers):
		return fmt.Errorf("package %s: %s: %w", p.Name, o.Location, o.Err)
	}
	// 'conda clean' spares what an environment links to.
	return fmt.Errorf("package %s: the copy of %s in conda's package cache cannot be trusted: %w\n"+
		"delete %s and its archive, and check your environments with 'tufshard verify'", p.Name, o.Location, o.Err, p.Unpacked)
}

func noteOn(o verify.Outcome) string {
	switch kind := fault.KindOf(o.Err); {
	case o.Err != nil && kind != fault.Other && kind != fault.NotFound:
		return text.Lines("a package is installed unverified, since " + o.Err.Error())
	case o.Note != "":
		return text.Line(fmt.Sprintf("%s: %s", o.Location, o.Note))
	}
	return ""
}

func entryOf(_ context.Context, p linked) (entry lockfile.Entry, err error) {
	at, _ := location.Parse(p.URL)
	// The cache may have the twin in the other format, which conda then takes.
	if cached := filepath.Base(p.Archive); layout.IsArchive(cached) && layout.Stem(cached) == layout.Stem(at.File()) {
		at.Segments[len(at.Segments)-1] = cached
	}
	entry = lockfile.Entry{Location: at, Name: p.Name}
	if entry.SHA256, err = p.sha256(at); err != nil {
		return entry, fmt.Errorf("package %s: %w", p.Name, err)
	}
	return entry, nil
}

// maxIndexJSON is far above any real info/index.json.
const maxIndexJSON = 16 << 20

// sha256 hashes the archive if it is there, because conda reuses a cached package by its MD5
// and size alone, which a forged listing was free to choose. It is empty if nothing tells.
func (p linked) sha256(from location.Location) (string, error) {
	archive, err := os.Open(p.Archive)
	if errors.Is(err, fs.ErrNotExist) {
		// conda checks a download against its record's SHA-256, but not a copy from a folder, and it
		// fills a missing SHA-256 from the package's own word.
		var index map[string]jsontext.Value
		content, err := text.ReadFile(filepath.Join(p.Unpacked, "info", "index.json"), maxIndexJSON)
		if err == nil && from.Host != "" && json.Unmarshal(content, &index) == nil && index["sha256"] == nil {
			return strings.ToLower(p.SHA256), nil
		}
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer archive.Close()
	sum, _, err := digest.Of(archive)
	return hex.EncodeToString(sum[:]), err
}
