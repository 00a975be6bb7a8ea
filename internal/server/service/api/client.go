package api

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/service/oidc"
	"github.com/tufshard/tufshard/internal/server/service/token"
)

// Client talks to one channel of a service. It is safe for concurrent use.
type Client struct {
	// Patience is how long it retries while the service is down or failing.
	Patience time.Duration

	url  string
	http *http.Client
	// job is set if the token is minted. Then mu guards the token, which is replaced whole.
	job   oidc.Source
	mu    sync.Mutex
	token *string
}

// NewClient makes no request. A nil transport is the network.
func NewClient(channelURL, token string, transport http.RoundTripper) (*Client, error) {
	return newClient(channelURL, token, transport, func(string) string { return "" })
}

// FromEnvironment uses TUFSHARD_TOKEN. In a CI job it mints a token if that is unset, and renews a minted one.
func FromEnvironment(channelURL string, getenv func(string) string) (*Client, error) {
	return newClient(channelURL, getenv("TUFSHARD_TOKEN"), nil, getenv)
}

func newClient(channelURL, text string, transport http.RoundTripper, getenv func(string) string) (*Client, error) {
	u, err := url.Parse(channelURL)
	// The text is not repeated, in case it holds a secret.
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil ||
		strings.ContainsAny(channelURL, "?#") || strings.HasPrefix(u.Path, "/t/") {
		return nil, fault.Input.Errorf("--server must be a channel's http or https URL, with no credentials or query")
	}
	var job oidc.Source
	if text = strings.TrimSpace(text); text == "" || token.IsMinted(text) {
		job = oidc.Ambient(audienceOf(u), getenv)
	}
	if text == "" && job == nil || !fitsHeader(text) {
		return nil, fault.Input.Errorf("set TUFSHARD_TOKEN to a token from 'tufshard token create'")
	}
	if transport == nil {
		network := http.DefaultTransport.(*http.Transport).Clone()
		network.MaxIdleConnsPerHost, network.ResponseHeaderTimeout = 64, time.Minute
		transport = network
	}
	// A redirect would turn a POST into a GET, or take the token elsewhere.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{Patience: 30 * time.Second, url: strings.TrimRight(channelURL, "/"), job: job, token: &text, http: &http.Client{Transport: transport, CheckRedirect: stay}}, nil
}

func fitsHeader(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r >= unicode.MaxASCII })
}

// Close drops idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// SendOptions apply to a change.
type SendOptions struct {
	Stage   string
	Replace bool
}

// Send returns once the change is durable. However often it has to retry, that is one change.
func (c *Client) Send(ctx context.Context, r Request, options SendOptions) (Change, error) {
	query := url.Values{}
	maps.Copy(query, r.query)
	if r.query = query; options.Stage != "" {
		query.Set("stage", options.Stage)
	}
	if options.Replace {
		query.Set("replace", "true")
	}
	return do[Change](ctx, c, call{method: http.MethodPost, Request: r, key: rand.Text(), patience: c.Patience})
}

// A poll is held by the service for up to pollTime, and given up after pollTimeout.
const (
	pollTime    = 5 * time.Second
	pollTimeout = 2 * pollTime
)

// Wait follows a change until it is settled. When the indexer's heartbeat is
// stale, or the service is gone, it returns the change with IndexerAlive false.
func (c *Client) Wait(ctx context.Context, change Change) (Change, error) {
	for !change.Settled() && change.IndexerAlive {
		poll := Request{path: fmt.Sprint("/changes/", change.ID), query: url.Values{"wait": {pollTime.String()}}}
		next, err := do[Change](ctx, c, call{method: http.MethodGet, Request: poll, patience: min(c.Patience, pollTime), timeout: pollTimeout})
		switch {
		case errors.Is(err, fault.Unavailable):
			change.IndexerAlive = false
		case err != nil:
			return change, err
		default:
			change = next
		}
	}
	return change, nil
}

// Change returns a change as it is now.
func (c *Client) Change(ctx context.Context, id int64) (Change, error) {
	return get[Change](ctx, c, fmt.Sprint("/changes/", id))
}

// Caller says what the token may do.
func (c *Client) Caller(ctx context.Context) (Caller, error) { return get[Caller](ctx, c, "/token") }

// Stages lists the stages that are within the token's scope.
func (c *Client) Stages(ctx context.Context) ([]Stage, error) { return get[[]Stage](ctx, c, "/stages") }

// DropStage discards a stage, and says what it held.
func (c *Client) DropStage(ctx context.Context, stage string) (Stage, error) {
	return do[Stage](ctx, c, call{method: http.MethodDelete, Request: Request{path: "/stages/" + url.PathEscape(stage)}})
}

func get[T any](ctx context.Context, c *Client, path string) (T, error) {
	return do[T](ctx, c, call{method: http.MethodGet, Request: Request{path: path}, patience: min(c.Patience, 2*time.Second), timeout: pollTimeout})
}
