package service

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const probeTimeout = 3 * time.Second

func (c *channel) status(ctx context.Context) (s api.Status, err error) {
	var errs [5]error
	s.Heartbeat, s.IndexerAlive, errs[0] = c.heartbeat(ctx)
	s.Queued, errs[1] = c.ledger.CountChanges(ctx, ledger.Queued)
	s.Staged, errs[2] = c.ledger.CountChanges(ctx, ledger.Staged)
	s.Packages, errs[3] = c.ledger.Packages(ctx)
	s.NextExpiry, errs[4] = c.ledger.NextExpiry(ctx)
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
	ctx, cancel := context.WithTimeout(r.Context(), probeTimeout)
	defer cancel()
	for _, other := range c.service.channels {
		if c.name != "" && other != c {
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
