// Package channeltest serves a real channel on loopback, to one client with a cache.
package channeltest

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// Channel is a served channel with one client's cache.
type Channel struct {
	*publishtest.Channel
	// Options are for the next Connect.
	Options channel.Options
	// MaxAge, if set before a request, lets the client keep the answer for an hour.
	MaxAge bool

	t        testing.TB
	mu       sync.Mutex
	requests []string
	notes    []string
}

// New publishes the records.
func New(t testing.TB, records ...publishtest.Record) *Channel {
	c := &Channel{Channel: publishtest.New(t), t: t}
	if len(records) > 0 {
		c.Add(records...)
	}
	server := httptest.NewServer(http.HandlerFunc(c.serve))
	t.Cleanup(server.Close)
	c.Options = channel.Options{Location: server.URL, Root: c.Root, CacheDir: t.TempDir(), Now: c.Now,
		Notify: func(message string) { c.log(&c.notes, message) }}
	return c
}

func (c *Channel) serve(w http.ResponseWriter, r *http.Request) {
	c.log(&c.requests, r.URL.Path[1:])
	file, err := os.ReadFile(filepath.Join(c.Public, r.URL.Path))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	if c.MaxAge {
		w.Header().Set("Cache-Control", "max-age=3600")
	}
	_, _ = w.Write(file)
}

func (c *Channel) log(lines *[]string, line string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*lines = append(*lines, line)
}

// Connect opens the channel as a new process would, and clears Requests and Notes.
func (c *Channel) Connect() *channel.Channel {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests, c.notes = nil, nil
	channel := publishtest.Must(channel.Open(c.Options))
	c.t.Cleanup(func() { _ = channel.Close() })
	return channel
}

// Requests returns the requested paths that hold part.
func (c *Channel) Requests(part string) (paths []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, path := range c.requests {
		if strings.Contains(path, part) {
			paths = append(paths, path)
		}
	}
	return paths
}

// Notes returns the client's messages.
func (c *Channel) Notes() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Join(c.notes, "\n")
}
