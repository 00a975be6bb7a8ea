// Package proxy serves a signed channel as an ordinary conda channel, in which
// every byte has been verified.
//
// Begin at ServeHTTP. Each request is answered from one state: the channel's
// verified catalog and owned packages at one moment. safe.go has all that the
// proxy changes in what was signed.
package proxy

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

const (
	// DefaultInterval is how long a state is used before the channel is asked again.
	DefaultInterval = time.Minute
	// Window is for transport.Options. An index then comes at full speed, and leaves its connection warm for shards.
	Window = 512 << 10
	// recheckAfter is the age from which a state is too old to call a file absent.
	recheckAfter = time.Second
	// maxDownloads limits the archives that are on their way at once.
	maxDownloads = 16
)

// Options configure a Proxy.
type Options struct {
	Channel channel.Options
	// Interval is DefaultInterval if zero.
	Interval time.Duration
	// Host is a name by which clients reach the proxy, beside localhost and IP addresses.
	Host string
	// KeepBaseURL lists archives at the signed base_url, for a client that sends those requests here all the same.
	KeepBaseURL bool
	// Quiet leaves it to the client to tell the user of a refusal.
	Quiet bool
}

// Proxy is an http.Handler. Close it when it has stopped serving.
type Proxy struct {
	options Options
	channel *channel.Channel
	// ctx ends at Close. Shared work runs under it, so that one client's leaving
	// fails no other, and its retry finds the work further on.
	ctx  context.Context
	stop context.CancelFunc

	files      *tempFiles
	downloads  chan struct{}
	history    *history
	said       sync.Map
	refreshing singleflight.Group
	// decodingUnlisted lets only one shard that no index lists be decoded at a time.
	decodingUnlisted sync.Mutex

	earlier    earlierIndexes
	slotsAhead chan struct{}
	// platform is the last subdir other than noarch whose index a client asked for.
	platform atomic.Pointer[string]

	mu    sync.Mutex
	state *state
}

// state is the channel at one moment.
type state struct {
	catalog *channel.Catalog
	view    *channel.View
	owned   channel.Owned
	// failures has the reason for each owned package that is not in owned.
	failures map[string]error
	// keys changes whenever a key that can sign an index may have been revoked.
	keys    [32]byte
	expires time.Time
	// asked is when the refresh began.
	asked   time.Time
	subdirs map[string]*lazy[*subdirState]
	early   earlyShards
}

// New checks the options. It makes no request.
func New(options Options) (*Proxy, error) {
	options.Interval = cmp.Or(options.Interval, DefaultInterval)
	if options.Channel.Now == nil {
		options.Channel.Now = time.Now
	}
	channel, err := channel.Open(options.Channel)
	if err != nil {
		return nil, err
	}
	p := &Proxy{options: options, channel: channel, files: newTempFiles(), history: newHistory(), downloads: make(chan struct{}, maxDownloads)}
	p.earlier.loading, p.slotsAhead = map[string]func() earlierIndex{}, make(chan struct{}, transport.DefaultConcurrency*7/8)
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p, nil
}

// Channel is the channel that it serves. Close closes it.
func (p *Proxy) Channel() *channel.Channel { return p.channel }

// Check verifies the channel, as the first request would.
func (p *Proxy) Check(ctx context.Context) error {
	_, err := p.current(ctx, p.options.Interval)
	return err
}

// Close ends all downloads, deletes the temporary files and saves the trusted state.
func (p *Proxy) Close() error {
	p.stop()
	p.files.close()
	return p.channel.Close()
}

// current returns an unexpired state that is younger than maxAge, or a new one.
func (p *Proxy) current(ctx context.Context, maxAge time.Duration) (*state, error) {
	p.mu.Lock()
	s := p.state
	p.mu.Unlock()
	if now := p.now(); s != nil && !now.Before(s.asked) && now.Sub(s.asked) < maxAge && !now.After(s.expires) && !s.view.Outdated() {
		return s, nil
	}
	return await(ctx, &p.refreshing, p.refresh)
}

// now is the wall clock, since the monotonic one stops while a laptop sleeps.
func (p *Proxy) now() time.Time { return p.options.Channel.Now().Round(0) }

// refresh drops the old state even if it fails, since it may have seen a revocation on the way.
func (p *Proxy) refresh() (*state, error) {
	s, err := p.read()
	if err == nil && s.view.Outdated() {
		s, err = p.read()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state != nil {
		close(p.state.early.replaced)
	}
	p.state = s
	return s, err
}

func (p *Proxy) read() (*state, error) {
	s := &state{asked: p.now(), failures: map[string]error{}, subdirs: map[string]*lazy[*subdirState]{}}
	s.early.expected, s.early.unclaimed, s.early.replaced = map[[2]string]bool{}, map[shardID]*lazy[resource]{}, make(chan struct{})
	view, err := p.channel.Refresh(p.ctx, channel.Plan{Revalidate: true, Catalog: true})
	if err != nil {
		return nil, err
	}
	defer view.Close()
	if s.catalog, err = channel.OpenCatalog(p.ctx, view); err != nil {
		return nil, err
	}
	s.view = s.catalog.Repo.View
	if err := cmp.Or(s.readOwned(p.ctx), p.channel.Save()); err != nil {
		return nil, err
	}
	s.expires = s.catalog.Expires(s.owned)
	s.keys = sha256.Sum256(slices.Concat(s.view.Top.Root.Raw, s.view.Top.Targets.Raw, s.catalog.Repo.Anchor, s.catalog.Repo.Root.Raw))
	for _, subdir := range s.view.Description.Subdirs {
		s.subdirs[subdir] = newLazy(func() (*subdirState, error) { return p.openSubdir(s, subdir) })
	}
	return s, nil
}

func (p *Proxy) notify(format string, args ...any) {
	if notify := p.options.Channel.Notify; notify != nil {
		notify(fmt.Sprintf(format, args...))
	}
}

func (p *Proxy) notifyOnce(format string, args ...any) {
	if _, said := p.said.LoadOrStore(fmt.Sprintf(format, args...), true); !said {
		p.notify(format, args...)
	}
}
