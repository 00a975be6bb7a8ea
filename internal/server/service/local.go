package service

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"math"
	"net/http"
	"sync"

	"github.com/tufshard/tufshard/internal/server/indexer"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/config"
)

// WithLocal gives an operator who has the repo itself a client for its queue.
// It needs no token and no running service: waiting for a change does the work.
func WithLocal(ctx context.Context, dir, actor string, log *slog.Logger, use func(*api.Client) error) error {
	settings, err := config.Load(dir)
	if err != nil {
		return err
	}
	settings.Service.MaxUpload.Bytes, settings.Service.MaxQueue = math.MaxInt64/2, math.MaxInt
	c, err := openChannel(ctx, &Service{options: Options{Log: log}, metrics: indexer.NewMetrics()}, "", settings)
	if err != nil {
		return err
	}
	c.operator = &caller{name: actor, actor: actor, scopes: token.Scopes{"*"}}
	transport := &inProcess{channel: c, ctx: ctx}
	client, err := api.NewClient("http://repo", "none", transport)
	if err == nil {
		client.Patience = 0
		err = use(client)
	}
	return errors.Join(transport.failure, err, c.Publisher.Close())
}

// inProcess answers requests without a network.
type inProcess struct {
	*channel
	// ctx outlasts that of a poll, which would cut the work short.
	ctx     context.Context
	mu      sync.Mutex
	failure error
}

func (t *inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	defer r.Body.Close()
	if r.URL.Query().Has("wait") {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.failure == nil {
			t.failure = t.Drain(t.ctx)
		}
		if t.failure != nil {
			return nil, t.failure
		}
	}
	w := &recorder{Response: http.Response{Header: http.Header{}}}
	t.ServeHTTP(w, r.WithContext(t.ctx))
	w.Body = io.NopCloser(&w.Buffer)
	return &w.Response, nil
}

type recorder struct {
	http.Response
	bytes.Buffer
}

func (w *recorder) Header() http.Header { return w.Response.Header }

func (w *recorder) WriteHeader(status int) { w.StatusCode = status }

func (w *recorder) Write(data []byte) (int, error) { return w.Buffer.Write(data) }
