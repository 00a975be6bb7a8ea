package cache

import (
	"errors"
	"os"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// Info describes a cache.
type Info struct {
	// Content is the shards and roles that all channels share.
	Content  Usage         `json:"content"`
	Channels []ChannelInfo `json:"channels"`
}

// ChannelInfo describes one channel's part.
type ChannelInfo struct {
	ID string `json:"id"`
	// URL is where the channel was last read.
	URL         string `json:"url"`
	RootVersion int64  `json:"root_version"`
	Packages    int    `json:"packages"`
	Metadata    Usage  `json:"metadata"`
	// Problem says why the trusted state cannot be used.
	Problem string `json:"problem,omitempty"`
}

// Info measures the cache.
func (c Cache) Info() (info Info, err error) {
	channels, err := c.channels()
	if err != nil {
		return info, err
	}
	for _, channel := range channels {
		one := channel.info()
		if err := errors.Join(eachFile(channel.dir, one.Metadata.add), eachFile(channel.Copies().httpDir(), one.Metadata.add)); err != nil {
			return info, err
		}
		info.Channels = append(info.Channels, one)
	}
	err = eachFile(c.contentDir(), info.Content.add)
	return info, err
}

func (c *Trusted) info() ChannelInfo {
	info := ChannelInfo{ID: c.ID()}
	info.URL, _, _ = strings.Cut(c.Copies().Of(layout.Top).State.URL, "/"+layout.Top.Dir()+"/")
	if err := c.Load(); err != nil {
		info.Problem = err.Error()
	}
	if top, err := c.Recall(layout.Top); err == nil {
		info.RootVersion = top.Roles[metadata.ROOT].Version
	}
	for repo := range c.lines {
		if _, ok := repo.PackageName(); ok {
			info.Packages++
		}
	}
	return info
}

// Reset forgets the trusted state and the metadata of the channels with this
// ID, or of all if it is empty, and counts them. Content stays.
func (c Cache) Reset(id string) (forgotten int, err error) {
	channels, err := c.channels()
	for _, channel := range channels {
		if id != "" && channel.ID() != id {
			continue
		}
		if err := channel.reset(); err != nil {
			return forgotten, err
		}
		forgotten++
	}
	return forgotten, err
}

func (c *Trusted) reset() error {
	unlock, err := c.lock()
	if err != nil {
		return err
	}
	for _, name := range []string{c.savedMarker(), c.trustFile(), c.Copies().httpDir()} {
		if err == nil {
			err = os.RemoveAll(name)
		}
	}
	unlock()
	if err != nil {
		return unusable(err)
	}
	_ = os.RemoveAll(c.dir) // another process may be using it again
	return nil
}
