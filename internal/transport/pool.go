package transport

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"
)

// How many connections a host gets.
const (
	multiplexedConns = 4
	keepAliveConns   = 64
	// Servers that close every connection are simple ones with a short backlog.
	cautiousConns = 5
)

const maxIdle = 90 * time.Second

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
	key := origin(request.URL)
	entry, ok := p.hosts.Load(key)
	if !ok {
		scheme, address := request.URL.Scheme, hostPort(request.URL)
		if scheme != "http" && scheme != "https" {
			return nil, permanent{fmt.Errorf("redirected to a %.20q URL", scheme)}
		}
		fresh := &pool{limit: 1, dial: func() (*http.ClientConn, error) {
			ctx, cancel := context.WithTimeout(context.Background(), p.timeout)
			defer cancel()
			return p.dialer.NewClientConn(ctx, scheme, address)
		}}
		if scheme == "http" {
			fresh.limit = cautiousConns
		}
		entry, _ = p.hosts.LoadOrStore(key, fresh)
	}
	return entry.(*pool).roundTrip(request)
}

func (p *pools) CloseIdleConnections() {
	for _, entry := range p.hosts.Range {
		entry.(*pool).closeIdle()
	}
}

// pool is the connections to one host.
type pool struct {
	dial func() (*http.ClientConn, error)

	mu             sync.Mutex
	conns          []*http.ClientConn
	waiting        []chan grant
	dialing, limit int
	multiplexed    bool
	idle           *time.Timer
}

// grant is a connection with a slot reserved, or the reason that there is none.
type grant struct {
	conn *http.ClientConn
	err  error
}

func (p *pool) roundTrip(request *http.Request) (*http.Response, error) {
	watch := watchOf(request.Context())
	watch.pause()
	conn, err := p.reserve(request.Context())
	if err != nil {
		return nil, err
	}
	watch.resume()
	response, err := conn.RoundTrip(request)
	if err == nil && response.ProtoMajor == 1 && !response.Close {
		p.mu.Lock()
		p.limit = keepAliveConns
		p.mu.Unlock()
	}
	return response, err
}

func (p *pool) reserve(ctx context.Context) (*http.ClientConn, error) {
	turn := make(chan grant, 1)
	p.mu.Lock()
	p.waiting = append(p.waiting, turn)
	p.dispatch()
	p.mu.Unlock()
	select {
	case g := <-turn:
		return g.conn, g.err
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.waiting, turn); i >= 0 {
		p.waiting = slices.Delete(p.waiting, i, i+1)
	} else if g := <-turn; g.conn != nil {
		g.conn.Release()
		p.dispatch()
	}
	return nil, context.Cause(ctx)
}

// dispatch hands out free slots and dials for those who are left. It needs p.mu.
func (p *pool) dispatch() {
	if len(p.waiting) == 0 {
		return
	}
	p.conns = slices.DeleteFunc(p.conns, func(c *http.ClientConn) bool { return c.Err() != nil })
	busy := 0
	for _, conn := range p.conns {
		for len(p.waiting) > 0 && conn.Reserve() == nil {
			p.waiting[0] <- grant{conn: conn}
			p.waiting = p.waiting[1:]
		}
		busy += conn.InFlight()
	}
	p.keepOpen()
	for len(p.conns)+p.dialing < p.limit && p.worthDialing(busy) {
		p.dialing++
		go p.connect()
	}
}

func (p *pool) worthDialing(busy int) bool {
	if p.multiplexed {
		// A handshake takes longer than waiting for one round of responses.
		return p.dialing == 0 && len(p.waiting) > busy/2
	}
	return len(p.waiting) > p.dialing
}

func (p *pool) connect() {
	conn, err := p.dial()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dialing--
	if err != nil {
		p.dialFailed(err)
		return
	}
	if p.multiplexed = conn.Available() > 1; p.multiplexed {
		p.limit = multiplexedConns
	} else {
		p.limit = max(p.limit, cautiousConns)
	}
	p.conns = append(p.conns, conn)
	conn.SetStateHook(func(*http.ClientConn) { go p.wake() })
	if conn.Err() != nil {
		p.dialFailed(fmt.Errorf("the server hung up: %w", conn.Err()))
		return
	}
	p.dispatch()
}

// dialFailed fails those who wait, unless another connection can serve them.
func (p *pool) dialFailed(err error) {
	if p.dialing > 0 || slices.ContainsFunc(p.conns, func(c *http.ClientConn) bool { return c.InFlight() > 0 }) {
		return
	}
	for _, turn := range p.waiting {
		turn <- grant{err: err}
	}
	p.waiting = nil
}

func (p *pool) wake() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dispatch()
}

func (p *pool) keepOpen() {
	if p.idle == nil {
		p.idle = time.AfterFunc(maxIdle, p.closeIdle)
	}
	p.idle.Reset(maxIdle)
}

func (p *pool) closeIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		if conn.InFlight() == 0 {
			_ = conn.Close()
		}
	}
}
