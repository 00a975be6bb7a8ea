// Package client fetches conda metadata and archives from tufshard channels,
// verified from each channel's root.json.
//
// Make a Client with New, then call Fetch for the records of some packages and
// all that they depend on. Solving is the caller's job. Nothing unverified is
// ever returned or cached; tell failures apart with errors.Is and the Err values.
package client

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// Channel says where a channel is and which root vouches for it.
type Channel struct {
	// URL is an http, https or file URL, or a folder. It may hold a user and
	// password; otherwise .netrc is consulted.
	URL string
	// Root is the channel's root.json, obtained by some other way than URL.
	Root []byte
	// Mirrors are tried in order when URL fails.
	Mirrors []string
	// Token is a bearer token, which is sent to URL's server alone.
	Token string
	// RequireOwned is Options.RequireOwned for this channel alone.
	RequireOwned []string
}

// Options configure a Client. The zero value works, but keeps no cache.
type Options struct {
	// CacheDir holds trusted state and copies of files, and may be shared with
	// other processes. Without it, a rollback is noticed only within one Client.
	CacheDir string
	// Offline uses the cache alone. Expiry is still enforced.
	Offline bool
	// RequireOwned fails unless a channel's offline key vouches for each of these packages.
	RequireOwned []string
	// Concurrency limits the requests in flight. The default is 512.
	Concurrency int
	// Timeout is how long a request may go without progress. The default is 10 seconds.
	Timeout time.Duration
	// CAFile holds PEM certificates to trust beside the system's.
	CAFile string
	// Notify gets messages that the user should see, such as that a package's
	// anchor was replaced. It may be called from several goroutines.
	Notify func(message string)
	// Now replaces time.Now.
	Now func() time.Time
}

// Client reads one or more channels. It is safe for concurrent use.
type Client struct {
	channels []*channel.Channel
	options  Options
	// mustOwn has each channel's own RequireOwned.
	mustOwn [][]string
}

// New returns a client for channels in order of priority. It makes no request.
func New(options Options, channels ...Channel) (*Client, error) {
	if len(channels) == 0 {
		return nil, fault.Input.Errorf("a client needs a channel")
	}
	shared, err := transport.New(transport.Options{Concurrency: options.Concurrency, Timeout: options.Timeout, CAFile: options.CAFile})
	if err != nil {
		return nil, err
	}
	c := &Client{options: options}
	for _, given := range channels {
		opened, err := channel.Open(channel.Options{
			Location: given.URL, Mirrors: given.Mirrors, Token: given.Token, Root: given.Root,
			CacheDir: options.CacheDir, Offline: options.Offline, RequireOwned: slices.Concat(options.RequireOwned, given.RequireOwned),
			Transport: shared, Now: options.Now, Notify: options.Notify,
		})
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(c.channels, func(other *channel.Channel) bool { return other.URL() == opened.URL() }) {
			return nil, fault.Input.Errorf("the channel %s is given twice", opened.URL())
		}
		c.channels, c.mustOwn = append(c.channels, opened), append(c.mustOwn, given.RequireOwned)
	}
	return c, nil
}

// Close drops idle connections and, at most once a day, collects the cache's garbage.
func (c *Client) Close() (err error) {
	for _, channel := range c.channels {
		err = errors.Join(err, channel.Close())
	}
	return err
}

func (c *Client) save() (err error) {
	for _, channel := range c.channels {
		err = errors.Join(err, channel.Save())
	}
	return err
}

// views is one view of each channel, in order of priority.
type views []*channel.View

func (c *Client) refresh(ctx context.Context, plan channel.Plan) (views, error) {
	all, failure := parallel.MapAll(ctx, len(c.channels), c.channels, func(ctx context.Context, one *channel.Channel) (*channel.View, error) {
		return one.Refresh(ctx, plan)
	})
	err := failure
	if failure == nil {
		err = views(all).checkOwned(c.options.RequireOwned)
		for i, names := range c.mustOwn {
			err = errors.Join(err, views(all[i:i+1]).checkOwned(names))
		}
	}
	if err != nil {
		views(all).close()
		return nil, errors.Join(err, c.save())
	}
	return all, nil
}

func (all views) checkOwned(names []string) error {
	var failures []error
	for _, name := range names {
		if !slices.ContainsFunc(all, func(v *channel.View) bool { return v.IsOwned(name) }) {
			failures = append(failures, &PackageError{name, fault.Verification.Errorf(
				"package %s: it must be owned, but no offline-signed targets.json lists it", name)})
		}
	}
	return errors.Join(failures...)
}

func (all views) close() {
	for _, view := range all {
		if view != nil {
			view.Close()
		}
	}
}
