package transport

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// penalty is how long a site that could not be reached is tried last.
const penalty = time.Minute

// Mirrors are sites that hold the same files, best first.
type Mirrors []*Site

// Mirrors parses a channel's location and its fall-backs. Only the first gets the token.
func (c *Client) Mirrors(location, token string, fallbacks ...string) (Mirrors, error) {
	var mirrors Mirrors
	for _, location := range append([]string{location}, fallbacks...) {
		site, err := c.Site(location, token)
		if err != nil {
			return nil, err
		}
		mirrors, token = append(mirrors, site), ""
	}
	return mirrors, nil
}

// Try calls attempt on each site until it succeeds. When a server's answer is
// refused or absent, it first asks that server again with fresh set, for
// Request.Fresh. The error holds every distinct failure.
func (m Mirrors) Try(ctx context.Context, attempt func(site *Site, fresh bool) error) error {
	var failures []error
	for _, site := range m.inOrder() {
		for _, fresh := range []bool{false, true} {
			err := attempt(site, fresh)
			if err == nil {
				return nil
			}
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if !slices.ContainsFunc(failures, func(e error) bool { return e.Error() == err.Error() }) {
				failures = append(failures, err)
			}
			if site.IsFolder() || !mayBeStale(err) {
				break
			}
		}
	}
	return errors.Join(failures...)
}

// Get returns the first copy of a file that accept does not refuse.
func (m Mirrors) Get(ctx context.Context, request Request, accept func([]byte) error) (body []byte, err error) {
	err = m.Try(ctx, func(site *Site, fresh bool) error {
		request.Fresh = fresh
		response, err := site.Get(ctx, request)
		if err == nil {
			err = accept(response.Body)
		}
		if err == nil {
			body = response.Body
		}
		return err
	})
	return body, err
}

func mayBeStale(err error) bool {
	return errors.Is(err, fault.Verification) || errors.Is(err, fault.Expired) || Missing(err)
}

func (m Mirrors) inOrder() Mirrors {
	if len(m) == 1 {
		return m
	}
	var sound, failing Mirrors
	for _, site := range m {
		if time.Since(time.Unix(0, site.failedAt.Load())) < penalty {
			failing = append(failing, site)
		} else {
			sound = append(sound, site)
		}
	}
	return append(sound, failing...)
}

// First is the site that Try would begin with.
func (m Mirrors) First() *Site { return m.inOrder()[0] }
