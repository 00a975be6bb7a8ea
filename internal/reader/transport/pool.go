package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"
)

// How many connections a host gets.
const (
	multiplexedConns = 4
	preparedConns    = 4
	keepAliveConns   = 128
	// Servers that close every connection are simple ones with a short backlog.
	cautiousConns = 5
)

const (
	// firstStreams is how many requests a new HTTP/2 connection takes before the server states its limit.
	firstStreams = 100
	maxIdle      = 90 * time.Second
)

// pools stands in for http.Transport's pool, which answers a burst of requests
// with a handshake for each: before it knows that the server speaks HTTP/2, and
// again whenever the server's stream limit is reached. Here a request takes
// the first slot that comes free, on an old connection or a new one.
type pools struct {
	dialer  *http.Transport
	timeout time.Duration
	hosts   sync.Map // origin → *pool
}

func (p *pools) RoundTrip(request *http.Request) (*http.Response, error) {
	if scheme := request.URL.Scheme; scheme != "http" && scheme != "https" {
		return nil, permanent{fmt.Errorf("redirected to a %.20q URL", scheme)}
	}
	return p.of(request.URL).roundTrip(request)
}

func (p *pools) of(u *url.URL) *pool {
	key := origin(u)
	entry, ok := p.hosts.Load(key)
	if !ok {
		scheme, address := u.Scheme, hostPort(u)
		entry, _ = p.hosts.LoadOrStore(key, &pool{timeout: p.timeout, multiplexed: scheme == "https", dial: func() (*http.ClientConn, error) {
			ctx, cancel := context.WithTimeout(context.Background(), p.timeout)
			defer cancel()
			return p.dialer.NewClientConn(ctx, scheme, address)
		}})
	}
	return entry.(*pool)
}

func (p *pools) CloseIdleConnections() {
	for _, entry := range p.hosts.Range {
		entry.(*pool).closeIdle()
	}
}

// pool is the connections to one host.
type pool struct {
	dial    func() (*http.ClientConn, error)
	timeout time.Duration

	mu      sync.Mutex
	conns   []*conn
	waiting []chan grant
	dialing int
	// multiplexed is hoped for over TLS until a connection shows otherwise.
	multiplexed, keepsAlive bool
	idle                    *time.Timer
}

// grant is a connection with a slot taken, or the reason that there is none.
type grant struct {
	conn *conn
	err  error
}

func (p *pool) roundTrip(request *http.Request) (*http.Response, error) {
	ctx := request.Context()
	watchOf(ctx).pause()
	c, err := p.await(ctx)
	if err != nil {
		return nil, err
	}
	watchOf(ctx).resume()
	response, err := c.RoundTrip(request)
	if err != nil {
		if errors.Is(context.Cause(ctx), errSilent) {
			_ = c.Close() // or the next try would take the same dead connection
		}
		p.finish(c, false)
		return nil, err
	}
	response.Body = &pooledBody{ReadCloser: response.Body, finish: func() { p.finish(c, !response.Close) }}
	return response, nil
}

func (p *pool) await(ctx context.Context) (*conn, error) {
	turn := make(chan grant, 1)
	p.mu.Lock()
	p.waiting = append(p.waiting, turn)
	p.dispatch()
	p.mu.Unlock()
	check := time.NewTicker(p.timeout)
	defer check.Stop()
	for ctx.Err() == nil {
		select {
		case g := <-turn:
			return g.conn, g.err
		case <-check.C:
			p.failIfStuck()
		case <-ctx.Done():
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.waiting, turn); i >= 0 {
		p.waiting = slices.Delete(p.waiting, i, i+1)
	} else if g := <-turn; g.conn != nil {
		g.conn.giveBack()
		p.dispatch()
	}
	return nil, context.Cause(ctx)
}

// failIfStuck ends the wait for a server that keeps connections open but takes no request on them.
func (p *pool) failIfStuck() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.dispatch(); len(p.waiting) > 0 && !p.mayServe() {
		for _, c := range p.conns {
			_ = c.Close()
		}
		p.failWaiting(errSilent)
	}
}

// mayServe reports whether a connection is about to open or come free. It needs p.mu.
func (p *pool) mayServe() bool {
	return p.dialing > 0 || slices.ContainsFunc(p.conns, func(c *conn) bool { return c.busy > 0 })
}

func (p *pool) failWaiting(err error) {
	for _, turn := range p.waiting {
		turn <- grant{err: err}
	}
	p.waiting = nil
}

func (p *pool) finish(c *conn, keptAlive bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.busy--
	p.keepsAlive = p.keepsAlive || keptAlive
	p.closeLater()
	p.dispatch()
}

func (p *pool) closeLater() {
	if p.idle == nil {
		p.idle = time.AfterFunc(maxIdle, p.closeIdle)
	}
	p.idle.Reset(maxIdle)
}

// dispatch hands out free slots and dials for those who are left. It needs p.mu.
func (p *pool) dispatch() {
	if len(p.waiting) == 0 {
		return
	}
	for busy := p.handOut(); p.worthDialing(busy); p.dialing++ {
		go p.connect()
	}
}

// handOut returns how many slots are then taken. It needs p.mu.
func (p *pool) handOut() (busy int) {
	p.conns = slices.DeleteFunc(p.conns, func(c *conn) bool { return c.Err() != nil })
	for _, c := range p.conns {
		busy += c.busy
	}
	for ; len(p.waiting) > 0; busy++ {
		c := p.takeSlot()
		if c == nil {
			break
		}
		p.waiting[0] <- grant{conn: c}
		p.waiting = p.waiting[1:]
	}
	return busy
}

// takeSlot spreads requests evenly, since TCP lets each new connection carry little at first. It needs p.mu.
func (p *pool) takeSlot() *conn {
	slices.SortStableFunc(p.conns, func(a, b *conn) int { return a.busy - b.busy })
	for _, c := range p.conns {
		if c.busy > 0 && !p.keepsAlive && len(p.waiting) <= p.dialing {
			break // the first connections open together, so each of the first requests can have its own
		}
		if c.take() {
			return c
		}
	}
	return nil
}

// prepare dials only over TLS. A simple server, which is likelier without it,
// may serve nobody else while a connection stays silent.
func (p *pool) prepare() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for ; p.multiplexed && len(p.conns)+p.dialing < preparedConns; p.dialing++ {
		go p.connect()
	}
}

func (p *pool) worthDialing(busy int) bool {
	switch open := len(p.conns) + p.dialing; {
	case p.multiplexed:
		// A handshake takes longer than waiting for a round of responses.
		return open < multiplexedConns && len(p.waiting) > busy/2+p.dialing*firstStreams
	case p.keepsAlive:
		return open < keepAliveConns && len(p.waiting) > p.dialing
	default:
		return open < cautiousConns && len(p.waiting) > p.dialing
	}
}

func (p *pool) connect() {
	dialed, err := p.dial()
	if err == nil {
		dialed.SetStateHook(func(*http.ClientConn) { go p.wake() })
		err = dialed.Err()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.dialing--; err == nil {
		p.multiplexed = dialed.Available() > 1
		p.conns = append(p.conns, &conn{ClientConn: dialed, multiplexed: p.multiplexed})
		p.closeLater()
		p.dispatch()
		return
	}
	if p.handOut(); !p.mayServe() { // a request may have been held back for this connection
		p.failWaiting(err)
	}
}

func (p *pool) wake() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dispatch()
}

func (p *pool) closeIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		if c.busy == 0 {
			_ = c.Close()
		}
	}
}

// conn counts its own requests, under its pool's lock.
type conn struct {
	*http.ClientConn
	multiplexed bool
	busy        int
}

// take does not Reserve on HTTP/2, where reservations deadlock if the server
// then states a lower limit than was assumed.
func (c *conn) take() bool {
	if c.multiplexed {
		if free := c.Available(); free == 0 || c.busy >= free+c.InFlight() {
			return false
		}
	} else if c.Reserve() != nil {
		return false
	}
	c.busy++
	return true
}

func (c *conn) giveBack() {
	if c.busy--; !c.multiplexed {
		c.Release()
	}
}

type pooledBody struct {
	io.ReadCloser
	once   sync.Once
	finish func()
}

func (b *pooledBody) Close() error {
	defer b.once.Do(b.finish)
	return b.ReadCloser.Close()
}
