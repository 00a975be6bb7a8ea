package service

import (
	"context"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// A stage belongs to whoever's scope covers all of its packages. So no token
// can publish or discard another's work, nor add to a stage and lock its user out.

func (who caller) mayUseStage(stage string, names []string) error {
	if slices.ContainsFunc(names, func(name string) bool { return !who.scopes.Cover(name) }) {
		return refuse(http.StatusForbidden, "the stage %s holds packages outside the scope of the token %s", stage, who.name)
	}
	return nil
}

func (c *channel) mayJoinStage(ctx context.Context, who caller, stage string) error {
	if who.scopes.All() {
		return nil
	}
	names, err := c.Ledger.StagedNames(ctx, stage)
	if err != nil {
		return err
	}
	return who.mayUseStage(stage, names)
}

func (who caller) allowStage(staged []ledger.Change) error {
	stage := stageOf(staged)
	return who.mayUseStage(stage.Name, stage.Packages)
}

func stageOf(staged []ledger.Change) api.Stage {
	stage := api.Stage{Name: staged[0].Stage, Changes: slices.Sorted(slices.Values(ledger.IDs(staged))), Since: staged[0].Accepted}
	for _, change := range staged {
		stage.Packages, stage.Actors = append(stage.Packages, change.Name), append(stage.Actors, change.Actor)
		if change.Accepted.Before(stage.Since) {
			stage.Since = change.Accepted
		}
	}
	slices.Sort(stage.Packages)
	slices.Sort(stage.Actors)
	stage.Packages, stage.Actors = slices.Compact(stage.Packages), slices.Compact(stage.Actors)
	return stage
}

func (c *channel) stages(ctx context.Context, who caller) (stages []api.Stage, err error) {
	staged, err := c.Ledger.StagedChanges(ctx)
	for len(staged) > 0 {
		end := slices.IndexFunc(staged, func(change ledger.Change) bool { return change.Stage != staged[0].Stage })
		if end < 0 {
			end = len(staged)
		}
		if stage := stageOf(staged[:end]); who.mayUseStage(stage.Name, stage.Packages) == nil {
			stages = append(stages, stage)
		}
		staged = staged[end:]
	}
	return stages, err
}

func (c *channel) getStages(w http.ResponseWriter, r *http.Request, who caller) error {
	stages, err := c.stages(r.Context(), who)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, stages)
}

func stageError(stage string, err error) error {
	if errors.Is(err, ledger.ErrNoStage) {
		return refuse(http.StatusNotFound, "nothing is staged as %s; see 'tufshard stage list'", stage)
	}
	if errors.Is(err, ledger.ErrCommitting) {
		return refuse(http.StatusConflict, "an earlier commit of %s is still queued; commit again once that has ended", stage)
	}
	return err
}

func (c *channel) commitStage(w http.ResponseWriter, r *http.Request, who caller) error {
	a, err := newArrival(r, who, ledger.KindCommit, "")
	if err != nil {
		return err
	}
	if err := a.readQuery(r.URL.RawQuery, nil); err != nil {
		return fault.Input.Wrap(err)
	}
	a.Stage, a.Accepted, a.Digest = r.PathValue("stage"), time.Now(), hex.EncodeToString(a.digest.Sum(nil))
	if err := token.CheckLabel("stage", a.Stage); err != nil {
		return err
	}
	stored, err := c.Ledger.CommitStage(r.Context(), a.Change, who.allowStage)
	if err != nil {
		return stageError(a.Stage, err)
	}
	return c.acknowledge(w, r, a, stored)
}

func (c *channel) dropStage(w http.ResponseWriter, r *http.Request, who caller) error {
	stage := r.PathValue("stage")
	if err := token.CheckLabel("stage", stage); err != nil {
		return err
	}
	dropped, err := c.Ledger.DropStage(r.Context(), stage, ledger.Entry{Time: time.Now(), Actor: who.actor}, who.allowStage)
	if err != nil {
		return stageError(stage, err)
	}
	for _, change := range dropped {
		queue.Discard(r.Context(), c.Publisher, change.Spooled...)
	}
	c.Log.Info("dropped", "stage", stage, "changes", len(dropped), "actor", who.actor)
	return reply(w, http.StatusOK, stageOf(dropped))
}
