// Package link serves a folder from nginx, over the kernel's own TCP, through a wire with a set
// round-trip time, bandwidth and loss. Server and clients each have a network namespace, joined
// by nothing else. It needs Linux, iproute2, and root or `unshare --map-root-user`.
package link

import (
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// Host is the server's address in the clients' namespace, from a range that is kept for examples.
const Host = "192.0.2.1"

// Shape describes a wire. The zero value has no delay and no limit.
type Shape struct {
	RoundTrip time.Duration
	Megabits  float64 // per second, in each direction, shared by all connections
	// Loss is the share of packets that are dropped, in each direction.
	Loss float64
}

const (
	// maxQueue is how long a packet may wait for the wire before it is dropped, as in a router.
	maxQueue = 100 * time.Millisecond
	// frameHeader is the virtio header before each packet. With it the kernel may pass many
	// segments as one packet, which leaves the CPU to the programs under test.
	frameHeader = 10
	// segment is the payload that a real packet carries, and segmentHeaders what it adds for IP and TCP.
	segment, segmentHeaders = 1448, 52
)

// direction is one way of the wire.
type direction struct {
	payload atomic.Int64
	free    time.Time // when all that is queued will have been sent
}

// admit returns when a frame that is sent now arrives, or false if it is lost.
func (d *direction) admit(frame []byte, shape Shape, now time.Time) (arrives time.Time, _ bool) {
	payload := payloadOf(frame[frameHeader:])
	d.payload.Add(int64(payload))
	if d.free.Before(now) {
		d.free = now
	}
	if d.free.Sub(now) > maxQueue || rand.Float64() < shape.Loss {
		return time.Time{}, false
	}
	if shape.Megabits > 0 {
		size := payload + segmentHeaders*max(1, (payload+segment-1)/segment)
		d.free = d.free.Add(time.Duration(float64(size) * 8000 / shape.Megabits))
	}
	return d.free.Add(shape.RoundTrip / 2), true
}

// payloadOf counts the data in a packet of TCP over IPv4.
func payloadOf(packet []byte) int {
	const tcp, shortest = 6, 40
	if len(packet) < shortest || packet[0] != 0x45 || packet[9] != tcp {
		return 0
	}
	return len(packet) - 20 - int(packet[32]>>4)*4
}
