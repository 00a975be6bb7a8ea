// Package link is a loopback HTTP/2 server behind a simulated network link
// with a set round-trip time and bandwidth. It counts what crosses the wire.
// TCP's handshake is simulated; its slow start and packet loss are not.
package link

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Shape describes a link. The zero value has no delay and no limit.
type Shape struct {
	RoundTrip time.Duration
	Megabits  float64 // per second, in each direction, shared by all connections
}

const (
	packetSize = 16 << 10
	// sendBuffer is how far ahead of the wire a sender may be.
	sendBuffer = 20 * time.Millisecond
)

// direction is one way of the link.
type direction struct {
	bytes atomic.Int64
	mutex sync.Mutex
	free  time.Time // when all that is queued will have been sent
}

// send queues bytes, and returns when the last of them leaves.
func (d *direction) send(size int, shape Shape) time.Time {
	d.bytes.Add(int64(size))
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if now := time.Now(); d.free.Before(now) {
		d.free = now
	}
	if shape.Megabits > 0 {
		d.free = d.free.Add(time.Duration(float64(size) * 8000 / shape.Megabits))
	}
	return d.free
}

type packet struct {
	data    []byte
	arrives time.Time
}

// carry moves bytes until either end closes, and then closes both.
func (d *direction) carry(from, to net.Conn, shape Shape) {
	inFlight := make(chan packet, 4096)
	defer close(inFlight)
	go func() {
		defer to.Close()
		for p := range inFlight {
			time.Sleep(time.Until(p.arrives))
			if _, err := to.Write(p.data); err != nil {
				_ = from.Close()
			}
		}
	}()
	buffer := make([]byte, packetSize)
	for {
		n, err := from.Read(buffer)
		if n > 0 {
			left := d.send(n, shape)
			inFlight <- packet{append([]byte(nil), buffer[:n]...), left.Add(shape.RoundTrip / 2)}
			time.Sleep(time.Until(left) - sendBuffer)
		}
		if err != nil {
			return
		}
	}
}

// listener puts the link between each client and the server.
type listener struct {
	net.Listener
	shape    atomic.Pointer[Shape]
	up, down direction
}

func (l *listener) Accept() (net.Conn, error) {
	client, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	near, far := net.Pipe()
	shape := *l.shape.Load()
	go l.down.carry(near, client, shape)
	time.AfterFunc(shape.RoundTrip, func() { l.up.carry(client, near, shape) }) // TCP's handshake
	return far, nil
}
