package service

import (
	"context"
	_ "embed"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tufshard/tufshard/internal/base/htmlpage"
	"github.com/tufshard/tufshard/internal/server/indexer"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

//go:embed statuspage.html
var statusSource string

var statusPage = htmlpage.New[statusView](statusSource)

const (
	rowsOnPage = 25
	// changesSearched is how far back the page looks for changes within a token's scope.
	changesSearched = 1000
)

// statusView names no package and no actor that its reader's token does not cover.
type statusView struct {
	api.Status
	Name, ID string
	Now      time.Time
	// Token is empty for a reader without one.
	Token   string
	Stages  []api.Stage
	Changes []api.Change
	Journal []ledger.Entry
}

// Expired reports whether clients are refusing some role.
func (v statusView) Expired() bool { return v.NextExpiry.Before(v.Now) }

// Tone is the class for a change's state.
func (statusView) Tone(state string) string {
	return map[string]string{api.Published: "good", api.Failed: "bad", api.Queued: "info", api.Signed: "info", api.Staged: "warn"}[state]
}

// Took is how long a change was under way.
func (statusView) Took(c api.Change) time.Duration {
	return c.Finished.Sub(c.Accepted).Round(10 * time.Millisecond)
}

// Some shortens a list of names.
func (statusView) Some(names []string) []string {
	if len(names) > rowsOnPage {
		return append(names[:rowsOnPage:rowsOnPage], "and "+htmlpage.Number(len(names)-rowsOnPage)+" more")
	}
	return names
}

func (c *channel) getStatusPage(w http.ResponseWriter, r *http.Request, who caller) (err error) {
	if who.name == "" && (r.URL.Query().Has("login") || presented(r) != "") {
		if who, err = c.authenticate(r); err != nil {
			return err
		}
	}
	view, err := c.statusView(r.Context(), who)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", htmlpage.Policy())
	return statusPage.Write(w, view)
}

func (c *channel) statusView(ctx context.Context, who caller) (view statusView, err error) {
	view = statusView{Name: c.Name, ID: c.ID, Now: time.Now(), Token: who.name}
	if view.Status, err = c.status(ctx); err != nil || who.name == "" {
		return view, err
	}
	if view.Stages, err = c.stages(ctx, who); err != nil {
		return view, err
	}
	recent, err := c.Ledger.RecentChanges(ctx, changesSearched)
	recent = slices.DeleteFunc(recent, func(change ledger.Change) bool { return !who.maySee(change) })
	for _, change := range recent[:min(len(recent), rowsOnPage)] {
		view.Changes = append(view.Changes, indexer.ChangeOf(change))
	}
	if err == nil && who.scopes.All() {
		view.Journal, err = c.Ledger.Journal(ctx, rowsOnPage)
	}
	return view, err
}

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

func (c *channel) getHealth(w http.ResponseWriter, r *http.Request, _ caller) error {
	return c.probe(w, r, func(ctx context.Context, c *channel) error {
		_, alive, err := c.heartbeat(ctx)
		if err == nil && !alive {
			return refuse(http.StatusServiceUnavailable, "the indexer's heartbeat is stale")
		}
		return err
	})
}

// getReadiness asks only what this process needs to queue a change. A stalled
// signer or store would otherwise take every process out of a load balancer.
func (c *channel) getReadiness(w http.ResponseWriter, r *http.Request, _ caller) error {
	return c.probe(w, r, func(ctx context.Context, c *channel) error {
		_, err := c.Ledger.Channel(ctx)
		return err
	})
}

// probe checks one channel, or at the root all of them.
func (c *channel) probe(w http.ResponseWriter, r *http.Request, check func(context.Context, *channel) error) error {
	ctx, cancel := context.WithTimeout(r.Context(), indexer.ProbeTimeout)
	defer cancel()
	for _, other := range c.service.channels {
		if c.Name != "" && other != c {
			continue
		}
		if err := check(ctx, other); err != nil {
			return err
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
