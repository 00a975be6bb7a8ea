// Package delivery gets a channel's files: from the cache, the server or a mirror,
// as a bundle or loose. It accepts nothing. It offers copies to a function of the
// caller's until one is taken, and caches only that one.
//
// A Channel delivers the files that never change. For a repo's current roles,
// begin a Round, and run an Errand in it.
package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

var errOffline = fault.Unavailable.Wrap(errors.New("the cache has no usable copy; fetch it once without --offline"))

// Channel is the places that have a channel's files. It is safe for concurrent use.
type Channel struct {
	Sites   transport.Mirrors
	Content cache.Cache
	Copies  cache.Copies
	// Seen tells which of a repo's roles were accepted before, and so may be in the cache.
	Seen func(layout.Repo) trust.State
	// Offline uses the cache alone.
	Offline bool
	// Notify gets messages for the user.
	Notify func(message string)
}

// Hashed is a file that is named after its SHA-256.
type Hashed struct {
	Path   string
	SHA256 [32]byte
	// Limit is the most bytes to read, and Exact says that it is the file's signed length.
	Limit int64
	Exact bool
}

// Target is the file of a sub-repo's target.
func Target(path string, sum [32]byte, length int64) Hashed {
	return Hashed{Path: layout.Hashed(path, sum), SHA256: sum, Limit: length, Exact: true}
}

// Hashed offers copies of a file until accept takes one, or says that its refusal is final.
func (c *Channel) Hashed(ctx context.Context, file Hashed, accept func([]byte) (final bool, err error)) error {
	if body := c.Content.Content(file.SHA256); body != nil {
		if final, err := accept(body); final {
			return err
		}
	}
	if c.Offline {
		return fmt.Errorf("%s: %w", file.Path, errOffline)
	}
	return c.download(ctx, file, accept, get)
}

func (file Hashed) request(fresh bool) transport.Request {
	return transport.Request{Path: file.Path, Limit: file.Limit, Signed: file.Exact, Fresh: fresh}
}

func get(ctx context.Context, site *transport.Site, request transport.Request) ([]byte, error) {
	response, err := site.Get(ctx, request)
	return response.Body, err
}

func (c *Channel) download(ctx context.Context, file Hashed, accept func([]byte) (final bool, err error),
	get func(context.Context, *transport.Site, transport.Request) ([]byte, error)) error {
	var body []byte
	var verdict error
	err := c.Sites.Try(ctx, func(site *transport.Site, fresh bool) (err error) {
		if body, err = get(ctx, site, file.request(fresh)); err != nil {
			return err
		}
		var final bool
		if final, verdict = accept(body); final {
			return nil
		}
		return verdict
	})
	if err = cmp.Or(err, verdict); err == nil {
		c.Content.Keep(file.SHA256, body)
	}
	return err
}

// Archive streams copies of a file to accept: from baseURL if there is one, then
// from the channel, since a mirror may have the archives as well.
func (c *Channel) Archive(ctx context.Context, baseURL, path string, limit int64, accept func(io.Reader) error) error {
	if c.Offline {
		return fault.Unavailable.Errorf("archives are not cached; download it without --offline")
	}
	sites := c.Sites
	if baseURL != "" {
		base, err := sites[0].Sibling(baseURL)
		if err != nil {
			return fault.Verification.Errorf("the channel's base_url is refused: %w", err)
		}
		sites = append(transport.Mirrors{base}, sites...)
	}
	return sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		return site.Stream(ctx, transport.Request{Path: path, Limit: limit, Fresh: fresh}, accept)
	})
}

// Loose offers a repo's loose files at each site in turn.
func (c *Channel) Loose(ctx context.Context, repo layout.Repo, accept func(trust.Source) error) error {
	return c.Sites.Try(ctx, func(site *transport.Site, fresh bool) error { return accept(place{c, repo, site, fresh}.role) })
}

// decoders bounds the files being decompressed, and so the memory that bombs can take.
var decoders = make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))

// Decoding runs work that decompresses a channel's file, when there is room for it.
func Decoding(work func() error) error {
	decoders <- struct{}{}
	defer func() { <-decoders }()
	return work()
}
