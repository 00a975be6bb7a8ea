package service

import (
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tufshard/tufshard/internal/server/indexer"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func (c *channel) status(ctx context.Context) (s api.Status, err error) {
	var errs [5]error
	s.Heartbeat, s.IndexerAlive, errs[0] = c.heartbeat(ctx)
	s.Queued, errs[1] = c.Ledger.CountChanges(ctx, ledger.Queued)
	s.Staged, errs[2] = c.Ledger.CountChanges(ctx, ledger.Staged)
	s.Packages, errs[3] = c.Ledger.Packages(ctx)
	s.NextExpiry, errs[4] = c.Ledger.NextExpiry(ctx)
	return s, errors.Join(errs[:]...)
}

func (c *channel) getStatus(w http.ResponseWriter, r *http.Request, _ caller) error {
	status, err := c.status(r.Context())
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, status)
}

// getHealth covers one channel, or at the root all of them.
func (c *channel) getHealth(w http.ResponseWriter, r *http.Request, _ caller) error {
	ctx, cancel := context.WithTimeout(r.Context(), indexer.ProbeTimeout)
	defer cancel()
	for _, other := range c.service.channels {
		if c.Name != "" && other != c {
			continue
		}
		if _, alive, err := other.heartbeat(ctx); err != nil {
			return err
		} else if !alive {
			return refuse(http.StatusServiceUnavailable, "the indexer's heartbeat is stale")
		}
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, "ok\n")
	return nil
}

// getMetrics answers only at the root, whose settings then say who may read them.
func (c *channel) getMetrics(w http.ResponseWriter, r *http.Request, _ caller) error {
	if c.Name != "" {
		return refuse(http.StatusNotFound, "the metrics of all channels are at the service's own /metrics")
	}
	promhttp.HandlerFor(c.Metrics.Registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	return nil
}
