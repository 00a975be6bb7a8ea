// Package channel reads one channel, verified from its root. Begin at workflow.go,
// which follows the client's workflow of docs/format.md.
//
// Open a Channel once and keep it. Channel.Refresh gives a View of the channel at
// that moment, from which come packages, their targets and their archives. A Catalog
// gives every package's shard at once. Errors have the kinds of package fault.
package channel

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// saveDelay is how long new trust may wait in memory when nobody calls Save.
const saveDelay = time.Second

// Options say where a channel is and how to read it.
type Options struct {
	// Location is a URL or a folder. Mirrors are tried after it.
	Location string
	Mirrors  []string
	// Token is a bearer token for Location alone.
	Token string
	// Root is the shipped root.json.
	Root []byte
	// CacheDir is empty to write nothing to disk. Trust then lasts as long as the Channel.
	CacheDir string
	// Offline uses the cache alone.
	Offline bool
	// RequireOwned refuses these packages unless the offline key signs their anchors.
	RequireOwned []string
	// Transport may be shared between channels. Nil makes a default one.
	Transport *transport.Client
	// Now is read once for each view. Nil means time.Now.
	Now func() time.Time
	// Notify, if set, gets messages for the user, from any goroutine.
	Notify func(message string)
}

// Channel is safe for concurrent use.
type Channel struct {
	options     Options
	id          string
	trusted     *cache.Trusted
	places      delivery.Channel
	mustBeOwned map[string]bool

	mu        sync.Mutex
	saveTimer *time.Timer
}

// Open checks the options and the root. It makes no request.
func Open(options Options) (_ *Channel, err error) {
	c := &Channel{options: options, mustBeOwned: map[string]bool{}, places: delivery.Channel{Content: cache.At(options.CacheDir), Offline: options.Offline}}
	c.places.Notify = c.notify
	if c.options.Now == nil {
		c.options.Now = time.Now
	}
	if c.options.Transport == nil {
		if c.options.Transport, err = transport.New(transport.Options{}); err != nil {
			return nil, err
		}
	}
	for _, name := range options.RequireOwned {
		if err := layout.CheckName(name); err != nil {
			return nil, fault.Input.Wrap(err)
		}
		c.mustBeOwned[name] = true
	}
	if c.places.Sites, err = c.options.Transport.Mirrors(options.Location, options.Token, options.Mirrors...); err != nil {
		return nil, err
	}
	root, id, err := trust.ParseShipped(options.Root)
	if err != nil {
		return nil, err
	}
	c.id = id
	if c.trusted, err = c.places.Content.Trusted(id, sha256.Sum256(unsigned(root))); err != nil {
		return nil, err
	}
	c.places.Copies, c.places.Seen = c.trusted.Copies(), func(repo layout.Repo) trust.State {
		record, _ := c.trusted.Recall(repo) // the workflow reports damage
		return record.Roles
	}
	if err := c.inherit(root); err != nil {
		return nil, err
	}
	return c, nil
}

// ID is the channel's ID.
func (c *Channel) ID() string { return c.id }

// URL is where the channel is, with no credentials and no final slash.
func (c *Channel) URL() string { return c.places.Sites[0].String() }

// Sites reads the channel's files unverified, with its credentials and mirrors.
func (c *Channel) Sites() transport.Mirrors { return c.places.Sites }

// Hints returns names that may be in a package's closure. Nothing vouches for them.
func (c *Channel) Hints(ctx context.Context, name, subdir string) []string {
	return c.places.Hints(ctx, layout.Package(name), subdir)
}

// Cached reports whether a file of this hash is likely to need no request.
func (c *Channel) Cached(sum [32]byte) bool { return c.places.Content.Has(sum) }

// Offline is Options.Offline.
func (c *Channel) Offline() bool { return c.options.Offline }

// Note returns what KeepNote stored for this channel, or nil. It may be damaged.
func (c *Channel) Note(name string) []byte { return c.places.Copies.Note(name) }

// KeepNote stores, under a file name, something whose loss only costs time.
func (c *Channel) KeepNote(name string, data []byte) { c.places.Copies.KeepNote(name, data) }

// SearchIndex is the place of a subdir's search index in the cache.
func (c *Channel) SearchIndex(subdir string, schema int) cache.SearchIndex {
	return c.places.Copies.SearchIndex(subdir, schema)
}

// Save makes all trust gained so far durable. Call it before acting on results;
// otherwise it happens within a second.
func (c *Channel) Save() error {
	c.mu.Lock()
	if c.saveTimer != nil {
		c.saveTimer.Stop()
		c.saveTimer = nil
	}
	c.mu.Unlock()
	return c.trusted.Save()
}

// Close saves, collects the cache's garbage if that is due, and drops idle connections.
func (c *Channel) Close() error {
	err := c.Save()
	c.places.Content.CollectIfDue(c.options.Now())
	c.options.Transport.Close()
	return err
}

func (c *Channel) remember(repo layout.Repo, anchor cache.Pin, role string, seen trust.Seen) {
	c.trusted.Remember(repo, anchor, role, seen)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.saveTimer == nil && c.options.CacheDir != "" {
		c.saveTimer = time.AfterFunc(saveDelay, func() {
			if err := c.Save(); err != nil {
				c.notify(err.Error())
			}
			c.places.Content.CollectIfDue(c.options.Now())
		})
	}
}

func (c *Channel) notify(message string) {
	if c.options.Notify != nil {
		c.options.Notify(message)
	}
}
