package static

import (
	"encoding/hex"
	"io"
	"os"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/state/store"
)

const (
	// A smaller file is hashed at every request.
	minCachedSize = 64 << 10
	maxCachedTags = 100_000
)

// settled is longer than any file system's clock tick. A younger file could still
// be replaced by one with the same stamp. Tests shorten it.
var settled = 3 * time.Second

// stamp changes whenever a settled file does.
type stamp struct {
	name     string
	size     int64
	modified int64
	changed  int64
}

// tagCache makes ETags from content, so that they also agree between servers.
type tagCache struct {
	mutex sync.Mutex
	tags  map[stamp]func() (string, error)
}

func (c *tagCache) of(content io.ReadSeeker) (string, error) {
	switch content := content.(type) {
	case *store.Object:
		if tag := content.ETag(); tag != "" {
			return tag, nil
		}
	case *os.File:
		if key, ok := stampOf(content); ok {
			return c.cached(key, content)
		}
	}
	return hashTag(content)
}

func stampOf(file *os.File) (key stamp, cacheable bool) {
	info, err := file.Stat()
	if err != nil || info.Size() < minCachedSize {
		return stamp{}, false
	}
	changed, err := changeTime(file)
	key = stamp{file.Name(), info.Size(), info.ModTime().UnixNano(), changed.UnixNano()}
	return key, err == nil && time.Since(changed) > settled
}

// cached hashes a file once, however many requests want it.
func (c *tagCache) cached(key stamp, file *os.File) (string, error) {
	c.mutex.Lock()
	hash, known := c.tags[key]
	if !known {
		if c.tags == nil || len(c.tags) >= maxCachedTags {
			c.tags = map[stamp]func() (string, error){}
		}
		hash = sync.OnceValues(func() (string, error) { return hashTag(file) })
		c.tags[key] = hash
	}
	c.mutex.Unlock()
	tag, err := hash()
	if err != nil {
		c.mutex.Lock()
		delete(c.tags, key)
		c.mutex.Unlock()
	}
	return tag, err
}

func hashTag(content io.ReadSeeker) (string, error) {
	sum, _, err := digest.Of(content)
	if err == nil {
		_, err = content.Seek(0, io.SeekStart)
	}
	return hex.EncodeToString(sum[:12]), err
}
