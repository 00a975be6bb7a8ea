// Package condaplugin is the Go side of the conda plugin in packaging/. The plugin starts it,
// and writes one JSON question a line; it answers each, and ends when its input does.
//
// Begin at [Server.Answer]. The two are shipped together, so their protocol is no promise.
package condaplugin

import (
	"context"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/consumer/proxy"
	"github.com/tufshard/tufshard/internal/consumer/verify"
)

// Server answers for some channels.
type Server struct {
	Channels []*verify.Channel
	// ProxyURL serves each of them at /NAME/.
	ProxyURL string
}

type question struct {
	// Configured are the URLs that .condarc gives to the plugin.
	Configured []string `json:"configured"`
	// Route is a URL that conda is about to request.
	Route string `json:"route"`
	// Link is what conda is about to install.
	Link []linked `json:"link"`
}

type answer struct {
	// URL is what to request in place of Route, or empty for no change. With no Route, it is the proxy's.
	URL   string   `json:"url"`
	Error string   `json:"error"`
	Notes []string `json:"notes"`
}

// Answer returns when the questions end.
func (s *Server) Answer(ctx context.Context, questions io.Reader, answers io.Writer) error {
	decoder, encoder := jsontext.NewDecoder(questions), jsontext.NewEncoder(answers, jsontext.AllowInvalidUTF8(true))
	for {
		var q question
		if err := json.UnmarshalDecode(decoder, &q, json.RejectUnknownMembers(true)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("the conda plugin and this program do not match: %w", err)
		}
		a, err := answer{URL: s.ProxyURL}, s.checkConfigured(q.Configured)
		if q.Route != "" && err == nil {
			a.URL, err = s.route(ctx, q.Route)
		}
		if q.Link != nil && err == nil {
			a.Notes, err = s.checkLinked(ctx, q.Link)
		}
		if err != nil {
			a = answer{Error: text.Lines(err.Error())}
		}
		if err := json.MarshalEncode(encoder, a); err != nil {
			return err
		}
	}
}

// checkConfigured stops conda from going on unverified where a channel's root has been lost.
func (s *Server) checkConfigured(addresses []string) error {
	for _, address := range addresses {
		at, _ := location.Parse(address)
		if !slices.ContainsFunc(s.Channels, func(c *verify.Channel) bool { return slices.ContainsFunc(c.Sites(), at.Equal) }) {
			return fmt.Errorf("conda is set to verify %s, which is no remembered channel; add it, or run 'tufshard setup conda' again", at)
		}
	}
	return nil
}

func (s *Server) route(ctx context.Context, address string) (string, error) {
	at, err := location.Parse(address)
	if err != nil {
		return "", fmt.Errorf("conda asked for what is %w", err)
	}
	if mayBeArchive := layout.CheckFileName(at.File()) == nil; !mayBeArchive || proxy.IsOtherMetadata(at.File()) {
		return s.routeMetadata(at), nil
	}
	owners, err := verify.Owners(ctx, s.Channels, at)
	if len(owners) == 0 && slices.ContainsFunc(s.Channels, func(c *verify.Channel) bool { return c.IsInSubdir(at) }) {
		return "", fmt.Errorf("%s: its channel signs only files at SUBDIR/FILE", at)
	}
	if err != nil || len(owners) == 0 {
		return "", err
	}
	// The proxy holds the archive to the first channel's record, so the others must sign the same.
	if len(owners) > 1 {
		outcomes, err := verify.Check(ctx, owners, []lockfile.Entry{{Location: at}}, verify.Options{})
		if err == nil {
			err = outcomes[0].Err
		}
		if fault.KindOf(err) != fault.Other || !errors.Is(err, verify.ErrNoSHA256) {
			return "", fmt.Errorf("%s: %w", at, err)
		}
	}
	return s.proxied(owners[0], at.Segments[len(at.Segments)-2:]), nil
}

// routeMetadata leaves alone what no install reads, such as channeldata.json, and the channels below a channel.
func (s *Server) routeMetadata(at location.Location) string {
	for _, c := range s.Channels {
		for _, site := range c.Sites() {
			if rest, _ := at.Under(site); len(rest) == 2 || len(rest) == 3 && rest[1] == "shards" || slices.Equal(rest, []string{layout.Notices}) {
				return s.proxied(c, rest)
			}
		}
	}
	return ""
}

func (s *Server) proxied(c *verify.Channel, segments []string) string {
	return s.ProxyURL + (&url.URL{Path: "/" + c.Name + "/" + strings.Join(segments, "/")}).EscapedPath()
}
