package condaplugin

import (
	"context"
	"encoding/hex"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/digest"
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
	// URLs are the record's own, and the one that its channel implies. A listing in conda's cache can make them differ.
	URLs []string `json:"urls"`
	// Archive and Unpacked are in the package cache. The archive may have been cleaned away.
	Archive  string `json:"archive"`
	Unpacked string `json:"unpacked"`
	// SHA256 is the cache's word on the archive.
	SHA256 string `json:"sha256"`
}

// checkLinked covers what never came through the proxy: what was in a cache, and what was fetched from elsewhere.
func (s *Server) checkLinked(ctx context.Context, packages []linked) (notes []string, _ error) {
	perPackage, err := parallel.Map(ctx, runtime.GOMAXPROCS(0), packages, entriesOf)
	if err != nil {
		return nil, err
	}
	outcomes, err := verify.Check(ctx, s.Channels, slices.Concat(perPackage...), verify.Options{})
	failures := []error{err}
	for _, o := range outcomes {
		switch {
		case errors.Is(o.Err, verify.ErrNoChannel):
		case errors.Is(o.Err, verify.ErrNoSHA256):
			o.Err = errors.New("its archive is gone, and nothing else shows its SHA-256")
			fallthrough
		case errors.Is(o.Err, verify.ErrDiffers):
			// 'conda clean' spares what an environment links to.
			p := packages[slices.IndexFunc(packages, func(p linked) bool { return p.Name == o.Name })]
			failures = append(failures, fmt.Errorf("package %s: the copy of %s in conda's package cache cannot be trusted: %w\n"+
				"delete %s and its archive, and check your environments with 'tufshard verify'", o.Name, o.Location, o.Err, p.Unpacked))
		case o.Err != nil:
			failures = append(failures, fmt.Errorf("package %s: %s: %w", o.Name, o.Location, o.Err))
		case o.Note != "":
			notes = append(notes, text.Line(fmt.Sprintf("%s: %s", o.Location, o.Note)))
		}
	}
	return notes, errors.Join(failures...)
}

func entriesOf(_ context.Context, p linked) (entries []lockfile.Entry, _ error) {
	sum := sync.OnceValues(p.sha256)
	for _, address := range p.URLs {
		at, _ := location.Parse(address)
		// The cache may have the twin in the other format, which conda then takes.
		if cached := filepath.Base(p.Archive); layout.IsArchive(cached) && layout.Stem(cached) == layout.Stem(at.File()) {
			at.Segments[len(at.Segments)-1] = cached
		}
		if slices.ContainsFunc(entries, func(e lockfile.Entry) bool { return e.Location.Equal(at) }) {
			continue
		}
		hash, err := sum()
		if err != nil {
			return nil, fmt.Errorf("package %s: %w", p.Name, err)
		}
		entries = append(entries, lockfile.Entry{Location: at, Name: p.Name, SHA256: hash})
	}
	return entries, nil
}

// maxIndexJSON is far above any real info/index.json.
const maxIndexJSON = 16 << 20

// sha256 hashes the archive if it is there, because conda reuses a cached package by its MD5
// and size alone, which a forged listing was free to choose. It is empty if nothing tells.
func (p linked) sha256() (string, error) {
	archive, err := os.Open(p.Archive)
	if errors.Is(err, fs.ErrNotExist) {
		// conda checks a download against its record's SHA-256, but fills a missing one from the package's own word.
		var index map[string]jsontext.Value
		content, err := text.ReadFile(filepath.Join(p.Unpacked, "info", "index.json"), maxIndexJSON)
		if err == nil && json.Unmarshal(content, &index) == nil && index["sha256"] == nil {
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
