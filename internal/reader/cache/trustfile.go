package cache

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// The trust file's first line is "tufshard-trust VERSION SHA256", where the hash
// covers the rest. Each further line is a repo, a space and its Record as JSON.
const (
	trustMagic   = "tufshard-trust"
	trustVersion = 1
	lockWait     = time.Minute
)

func (c *Trusted) trustFile() string { return filepath.Join(c.dir, "trust") }

// savedMarker tells a trust file that was lost from one that was never written.
func (c *Trusted) savedMarker() string { return c.trustFile() + ".saved" }

func (c *Trusted) damaged() error {
	return fault.Verification.Errorf("the trusted state in %s is damaged or missing; restore it, "+
		"or run 'tufshard cache reset' to start again from the shipped root", c.trustFile())
}

func unusable(err error) error {
	return fmt.Errorf("cannot use the cache: %w; name another folder with --cache", err)
}

// Load takes in what other processes have saved.
func (c *Trusted) Load() error {
	if c.dir == "" {
		return nil
	}
	c.disk.Lock()
	defer c.disk.Unlock()
	return c.load()
}

func (c *Trusted) load() error {
	_, markerErr := os.Stat(c.savedMarker()) // first, because it is written last
	data, err := os.ReadFile(c.trustFile())
	switch {
	case errors.Is(err, fs.ErrNotExist) && markerErr == nil:
		return c.damaged()
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return unusable(err)
	}
	header, body, _ := bytes.Cut(data, []byte("\n"))
	var version int
	if _, err := fmt.Sscanf(string(header), trustMagic+" %d", &version); err == nil && version > trustVersion {
		return fmt.Errorf("%s was written by a newer tufshard; upgrade, or name another folder with --cache", c.trustFile())
	}
	if string(header) != headerFor(body) {
		return c.damaged()
	}
	if string(header) == c.checksum {
		return nil
	}
	if err := c.merge(body); err != nil {
		return err
	}
	c.checksum = string(header)
	return nil
}

func headerFor(body []byte) string {
	return fmt.Sprintf("%s %d %x", trustMagic, trustVersion, sha256.Sum256(body))
}

// merge decodes only the records that are in use and have changed.
func (c *Trusted) merge(body []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	lines := make(map[layout.Repo][]byte, len(c.lines))
	for line := range bytes.Lines(body) {
		name, value, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
		repo := layout.Repo(name)
		lines[repo] = value
		if mine, inUse := c.records[repo]; inUse && !bytes.Equal(value, c.lines[repo]) {
			theirs, err := c.decode(value)
			if err != nil {
				return err
			}
			for role, seen := range mine.Roles {
				theirs.advance(mine.Anchor, role, seen)
			}
			c.records[repo] = theirs
		}
	}
	c.lines = lines
	return nil
}

// Save makes all that was remembered durable, merged with what others saved.
func (c *Trusted) Save() error {
	c.disk.Lock()
	defer c.disk.Unlock()
	c.mu.Lock()
	idle := len(c.unsaved) == 0
	c.mu.Unlock()
	if c.dir == "" || idle {
		return nil
	}
	unlock, err := c.lock()
	if err != nil {
		return err
	}
	defer unlock()
	if err := c.load(); err != nil {
		return err
	}
	body, saving, err := c.encode()
	if err == nil {
		err = c.write(body)
	}
	if err != nil {
		c.mu.Lock()
		maps.Copy(c.unsaved, saving)
		c.mu.Unlock()
		return unusable(err)
	}
	return nil
}

func (c *Trusted) lock() (unlock func(), err error) {
	if err := os.MkdirAll(c.dir, 0o700); err != nil {
		return nil, unusable(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), lockWait)
	defer cancel()
	lock := flock.New(c.trustFile() + ".lock")
	if _, err := lock.TryLockContext(ctx, 2*time.Millisecond); err != nil {
		return nil, unusable(fmt.Errorf("lock %s: %w", lock.Path(), err))
	}
	return func() { _ = lock.Unlock() }, nil
}

func (c *Trusted) encode() (body []byte, saving map[layout.Repo]bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	saving, c.unsaved = c.unsaved, map[layout.Repo]bool{}
	if c.lines == nil {
		c.lines = map[layout.Repo][]byte{}
	}
	for repo := range saving {
		if c.lines[repo], err = json.Marshal(c.records[repo]); err != nil {
			return nil, saving, err
		}
	}
	size := 0
	for repo, line := range c.lines {
		size += len(repo) + len(line) + 2
	}
	body = make([]byte, 0, size)
	for _, repo := range slices.Sorted(maps.Keys(c.lines)) {
		body = append(append(append(append(body, repo...), ' '), c.lines[repo]...), '\n')
	}
	return body, saving, nil
}

// write needs the lock, under which any temporary file is one that a kill left behind.
func (c *Trusted) write(body []byte) error {
	_ = eachFile(c.dir, func(info fs.FileInfo) {
		if strings.HasSuffix(info.Name(), atomicfile.Suffix) {
			_ = os.Remove(filepath.Join(c.dir, info.Name()))
		}
	})
	header := headerFor(body)
	if err := atomicfile.WriteBytes(c.trustFile(), atomicfile.Options{Durable: true}, append([]byte(header+"\n"), body...)); err != nil {
		return err
	}
	c.checksum = header
	marker, err := os.OpenFile(c.savedMarker(), os.O_CREATE|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	return marker.Close()
}

// ID is the channel's ID.
func (c *Trusted) ID() string {
	id, _, _ := strings.Cut(filepath.Base(c.dir), "-")
	return id
}
