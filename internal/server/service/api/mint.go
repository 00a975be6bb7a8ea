package api

import (
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/service/token"
)

// audienceOf is the service's host, as rattler writes it. So no service gets an ID token that another would take.
func audienceOf(u *url.URL) string {
	return strings.ToLower(strings.TrimSuffix(u.Host, ":"+u.Port()))
}

// tryWithToken mints a token if there is none yet, and renews one that is refused.
func (c *Client) tryWithToken(ctx context.Context, call call) ([]byte, error) {
	used, err := c.tokenAfter(ctx, nil)
	if err != nil {
		return nil, err
	}
	body, err := c.try(ctx, call, Root+call.path, *used)
	if refusal, ok := errors.AsType[*Refusal](err); !ok || refusal.Status != http.StatusUnauthorized || c.job == nil {
		return body, err
	}
	if used, err = c.tokenAfter(ctx, used); err != nil {
		return nil, err
	}
	return c.try(ctx, call, Root+call.path, *used)
}

// tokenAfter returns a later token than the stale one. Requests that were refused together share one exchange.
func (c *Client) tokenAfter(ctx context.Context, stale *string) (*string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if *c.token != "" && c.token != stale {
		return c.token, nil
	}
	idToken, err := c.job(ctx)
	if err != nil {
		return nil, err
	}
	request := Request{contentType: "application/json"}
	if request.head, err = json.Marshal(MintRequest{idToken}); err != nil {
		return nil, fault.Input.Errorf("the job's ID token is not text")
	}
	body, err := c.try(ctx, call{method: http.MethodPost, Request: request, timeout: time.Minute}, MintPath, *c.token)
	if err != nil {
		return nil, fmt.Errorf("trusted publishing: %w", err)
	}
	text := string(body)
	if !token.IsMinted(text) || !fitsHeader(text) {
		return nil, c.strangeAnswer()
	}
	c.token = &text
	return c.token, nil
}

// Mint returns a token for the CI job that this process runs in, with its whole lifetime ahead.
func (c *Client) Mint(ctx context.Context) (string, error) {
	if c.job == nil {
		return "", fault.Input.Errorf("a token is minted only in GitHub Actions or GitLab CI, and without a stored token in TUFSHARD_TOKEN")
	}
	c.mu.Lock()
	former := c.token
	c.mu.Unlock()
	minted, err := persist(ctx, c.Patience, func() (*string, error) { return c.tokenAfter(ctx, former) })
	if err != nil {
		return "", err
	}
	return *minted, nil
}
