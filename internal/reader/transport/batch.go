package transport

import (
	"context"
	"errors"
	"net"
	"runtime"
	"sync"
)

// maxBatch is far above a burst of requests. It stops a server that causes replies to its frames, and reads none.
const maxBatch = 4 << 20

var errNotReading = errors.New("the server does not read what it is sent")

// batchedConn sends in one write the requests that are made while the CPU is busy. HTTP/2
// would make a system call and a packet for each, which is a tenth of a large fetch.
type batchedConn struct {
	net.Conn

	mu       sync.Mutex
	pending  []byte
	flushing bool
	err      error
}

func dialBatched(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &batchedConn{Conn: conn}, nil
}

func (c *batchedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && len(c.pending)+len(p) > maxBatch {
		c.err = errNotReading
		_ = c.Close()
	}
	if c.err != nil {
		return 0, c.err
	}
	if c.pending = append(c.pending, p...); !c.flushing {
		c.flushing = true
		go c.flush()
	}
	return len(p), nil
}

func (c *batchedConn) flush() {
	runtime.Gosched()
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pending) > 0 && c.err == nil {
		batch := c.pending
		c.pending = nil
		c.mu.Unlock()
		_, err := c.Conn.Write(batch)
		c.mu.Lock()
		if err != nil {
			c.err = err
			_ = c.Close() // so that whoever waits for an answer hears of it
		}
	}
	c.flushing = false
}
