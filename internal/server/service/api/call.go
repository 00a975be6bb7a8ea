package api

import (
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
)

const (
	maxAnswer = 256 << 20
	// Above askFirst, a body is sent only once the service has agreed to take it.
	askFirst = 256 << 10
	// A full queue is worth waiting for while the indexer works it off.
	maxQueueWait = 10 * time.Minute
)

// call is a request, and how hard to try it.
type call struct {
	Request
	method, key       string
	patience, timeout time.Duration
}

// Refusal is an answer other than success.
type Refusal struct {
	Status  int
	Message string
	// later is set if the service has said to try again.
	later bool
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("%s (%d %s)", r.Message, r.Status, http.StatusText(r.Status))
}

// Unwrap gives the refusal its exit code.
func (r *Refusal) Unwrap() error {
	if r.Status >= http.StatusInternalServerError || r.Status == http.StatusTooManyRequests {
		return fault.Unavailable
	}
	return fault.Input
}

func do[T any](ctx context.Context, c *Client, call call) (answer T, err error) {
	body, err := persist(ctx, call.patience, func() ([]byte, error) { return c.tryWithToken(ctx, call) })
	if err == nil && json.Unmarshal(body, &answer) != nil {
		err = c.strangeAnswer()
	}
	return answer, err
}

func (c *Client) strangeAnswer() error {
	return fault.Input.Errorf("%s does not answer like 'tufshard serve --uploads'", c.url)
}

// persist tries again while the service is down or its queue is full.
func persist[T any](ctx context.Context, whileDown time.Duration, try func() (T, error)) (T, error) {
	for attempt, start := 0, time.Now(); ; attempt++ {
		answer, err := try()
		patience := whileDown
		if refusal, ok := errors.AsType[*Refusal](err); ok && refusal.Status == http.StatusTooManyRequests {
			if patience = 0; refusal.later {
				patience = maxQueueWait
			}
		}
		if !errors.Is(err, fault.Unavailable) || time.Since(start) >= patience {
			return answer, err
		}
		pause := 25 * time.Millisecond << min(attempt, 5)
		select {
		case <-ctx.Done():
			return answer, ctx.Err()
		case <-time.After(pause + rand.N(pause)):
		}
	}
}

func (c *Client) try(ctx context.Context, call call, path, token string) ([]byte, error) {
	limited := ctx
	if call.timeout > 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, call.timeout)
		defer cancel()
	}
	request, err := c.newRequest(limited, call, path, token)
	if err != nil {
		return nil, fault.Input.Wrap(err)
	}
	response, err := c.http.Do(request)
	var body []byte
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	}
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case err != nil:
		return nil, fault.Unavailable.Errorf("cannot reach the service: %w", err)
	case response.StatusCode == http.StatusOK || response.StatusCode == http.StatusAccepted:
		return body, nil
	}
	var problem Problem
	if json.Unmarshal(body, &problem) != nil || problem.Error == "" {
		problem.Error = c.url + " does not answer like a channel of 'tufshard serve --uploads'"
	}
	return nil, &Refusal{Status: response.StatusCode, Message: problem.Error, later: response.Header.Get("Retry-After") != ""}
}

func (c *Client) newRequest(ctx context.Context, call call, path, token string) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, call.method, c.url+path, http.NoBody)
	if err != nil {
		return nil, err
	}
	request.URL.RawQuery = call.query.Encode()
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	if call.key != "" {
		request.Header.Set(RetryKeyHeader, call.key)
	}
	if request.ContentLength, err = call.Size(); err != nil || request.ContentLength == 0 {
		return request, err
	}
	request.Header.Set("Content-Type", call.contentType)
	if request.ContentLength > askFirst {
		request.Header.Set("Expect", "100-continue")
	}
	request.Body, err = call.open()
	return request, err
}
