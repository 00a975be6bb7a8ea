package service

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/server/indexer"
	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const maxWait = 30 * time.Second

// heartbeat reports whether some process is working off the queue.
func (c *channel) heartbeat(ctx context.Context) (at time.Time, alive bool, err error) {
	at, err = c.Ledger.Heartbeat(ctx)
	return at, c.operator != nil || time.Since(at) < c.Config.Service.HeartbeatTimeout.Duration, err
}

// describe calls a change published only once repodata.json has it too, where that takes a moment.
func (c *channel) describe(ctx context.Context, stored ledger.Change) (change api.Change, err error) {
	change = indexer.ChangeOf(stored)
	if _, change.IndexerAlive, err = c.heartbeat(ctx); err != nil {
		return change, err
	}
	if stored.State != ledger.Published || !c.Config.RepodataJSON || time.Since(stored.Finished) > c.Config.Service.HeartbeatTimeout.Duration || !c.IsSmall(ctx) {
		return change, nil
	}
	behind, err := index.RepodataBehind(ctx, c.Publisher, stored.Indexed)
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
	change, err := c.await(r.Context(), who, id, min(wait, maxWait))
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, change)
}

// await returns a change once it is settled, or when waiting is of no more use.
func (c *channel) await(ctx context.Context, who caller, id int64, limit time.Duration) (api.Change, error) {
	for deadline := time.Now().Add(limit); ; {
		progressed := c.Progressed.Next()
		change, err := c.lookUp(ctx, who, id)
		if err != nil || change.Settled() || !change.IndexerAlive || time.Now().After(deadline) {
			return change, err
		}
		select {
		case <-c.service.stopping:
			deadline = time.Time{}
		default:
			jobs.Await(ctx, progressed, indexer.PollChange)
		}
	}
}

// lookUp does not tell a change that is out of scope from one that does not exist.
func (c *channel) lookUp(ctx context.Context, who caller, id int64) (api.Change, error) {
	stored, err := c.Ledger.Change(ctx, id)
	if errors.Is(err, ledger.ErrNoChange) || err == nil && !who.maySee(stored) {
		return api.Change{}, refuse(http.StatusNotFound, "there is no change %d within the scope of the token %s", id, who.name)
	} else if err != nil {
		return api.Change{}, err
	}
	return c.describe(ctx, stored)
}

func (c *channel) getToken(w http.ResponseWriter, _ *http.Request, who caller) error {
	return reply(w, http.StatusOK, api.Caller{Name: who.name, Scopes: who.scopes, MaxUpload: c.Config.Service.MaxUpload.Bytes})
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
	entries, err := c.Ledger.Journal(r.Context(), limit)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, entries)
}
