package transport

import (
	"io"
	"net/http"
	"sync"
)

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
