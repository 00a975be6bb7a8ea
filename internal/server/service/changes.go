package service

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	maxWait = 30 * time.Second
	// pollChange is how soon a caller learns what another process has done.
	pollChange = 250 * time.Millisecond
)

// heartbeat reports whether some process is working off the queue.
func (c *channel) heartbeat(ctx context.Context) (at time.Time, alive bool, err error) {
	at, err = c.ledger.Heartbeat(ctx)
	return at, c.operator != nil || time.Since(at) < c.config.Service.HeartbeatTimeout.Duration, err
}

func changeOf(stored ledger.Change) api.Change {
	outcome := publish.OutcomeOf(stored)
	change := api.Change{
		ID: stored.ID, State: string(stored.State), Kind: stored.Kind, Package: stored.Name, Actor: stored.Actor, Stage: stored.Stage,
		Accepted: stored.Accepted.UTC().Truncate(time.Millisecond), Parsed: stored.EditSize > 0 || !stored.Waiting() || stored.Name == "",
		Error: outcome.Error, ExitCode: outcome.Fault,
		Result: api.Result{
			Added: outcome.Added, Replaced: outcome.Replaced, Removed: outcome.Removed, Deprecated: outcome.Deprecated,
			Undeprecated: outcome.Undeprecated, Archives: outcome.Archives, Packages: outcome.Packages, NewPackages: outcome.NewPackages,
			Files: outcome.Files,
		},
	}
	if stored.State != ledger.Signed {
		change.Finished = stored.Finished.UTC().Truncate(time.Millisecond)
	}
	return change
}

// describe calls a change published only once repodata.json has it too, where that takes a moment.
func (c *channel) describe(ctx context.Context, stored ledger.Change) (change api.Change, err error) {
	change = changeOf(stored)
	if _, change.IndexerAlive, err = c.heartbeat(ctx); err != nil {
		return change, err
	}
	if stored.State != ledger.Published || !c.config.RepodataJSON || time.Since(stored.Finished) > c.config.Service.HeartbeatTimeout.Duration || !c.isSmall(ctx) {
		return change, nil
	}
	behind, err := c.publisher.RepodataBehind(ctx, stored.Indexed)
	if behind {
		change.State, change.Finished = api.Signed, time.Time{}
	}
	return change, err
}

func (who caller) maySee(change ledger.Change) bool {
	if change.Name == "" { // a stage's commit
		return who.scopes.All() || len(who.scopes) > 0 && change.Actor == who.actor
	}
	return who.scopes.Cover(change.Name)
}

func (c *channel) getChange(w http.ResponseWriter, r *http.Request, who caller) error {
	var wait time.Duration
	id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
	if text := r.URL.Query().Get("wait"); err == nil && text != "" {
		wait, err = time.ParseDuration(text)
	}
	if err != nil {
		return fault.Input.Errorf("a change's id is a number, and wait a duration such as 5s")
	}
	for deadline := time.Now().Add(min(wait, maxWait)); ; {
		progressed := c.progressed.next()
		change, err := c.lookUp(r.Context(), who, id)
		if err != nil {
			return err
		}
		if change.Settled() || !change.IndexerAlive || time.Now().After(deadline) {
			return reply(w, http.StatusOK, change)
		}
		select {
		case <-c.service.stopping:
			deadline = time.Time{}
		default:
			await(r.Context(), progressed, pollChange)
		}
	}
}

// lookUp does not tell a change that is out of scope from one that does not exist.
func (c *channel) lookUp(ctx context.Context, who caller, id int64) (api.Change, error) {
	stored, err := c.ledger.Change(ctx, id)
	if errors.Is(err, ledger.ErrNoChange) || err == nil && !who.maySee(stored) {
		return api.Change{}, refuse(http.StatusNotFound, "there is no change %d within the scope of the token %s", id, who.name)
	} else if err != nil {
		return api.Change{}, err
	}
	return c.describe(ctx, stored)
}

// noteSettled logs and counts a change that has been signed or refused.
func (c *channel) noteSettled(change ledger.Change) {
	c.service.metrics.changes.WithLabelValues(c.name, string(change.State)).Inc()
	if change.State == ledger.Failed {
		c.log.Warn("refused", "change", change.ID, "package", change.Name, "actor", change.Actor, "reason", publish.OutcomeOf(change).Error)
	}
}

func (c *channel) getToken(w http.ResponseWriter, _ *http.Request, who caller) error {
	return reply(w, http.StatusOK, api.Caller{Name: who.name, Scopes: who.scopes, MaxUpload: c.config.Service.MaxUpload.Bytes})
}

func (c *channel) getJournal(w http.ResponseWriter, r *http.Request, who caller) error {
	const defaultLimit, maxLimit = 100, 100_000
	if !who.scopes.All() {
		return refuse(http.StatusForbidden, "the journal needs a token with the scope *")
	}
	limit := defaultLimit
	if text := r.URL.Query().Get("limit"); text != "" {
		var err error
		if limit, err = strconv.Atoi(text); err != nil || limit < 1 || limit > maxLimit {
			return fault.Input.Errorf("limit must be 1 to %d", maxLimit)
		}
	}
	entries, err := c.ledger.Journal(r.Context(), limit)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, entries)
}
