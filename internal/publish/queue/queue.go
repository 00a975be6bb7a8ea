package publish

import (
	"context"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// One commit takes about this much from the queue, or one stage of any size.
const (
	changesPerCommit = 512
	bytesPerCommit   = 16 << 20
)

// Ledger gives the service its queue and tokens.
func (p *Publisher) Ledger() *ledger.Ledger { return p.ledger }

// SignQueued signs the next changes of the queue in one commit, and returns
// those that it settled. A change that is refused fails alone. After any other
// error the change stays queued, as do the later ones of its package.
func (p *Publisher) SignQueued(ctx context.Context) (settled []ledger.Change, err error) {
	var run queueRun
	err = p.exclusively(ctx, func() error {
		return p.step(ctx, normal, func(s *step) error {
			run = queueRun{step: s}
			return run.plan(ctx)
		})
	})
	if err != nil {
		return nil, err
	}
	// What this leaves behind, gc drops.
	_ = p.spool.drop(ctx, run.unused)
	return run.settled, joinSome(run.postponed)
}

// queueRun is one attempt at SignQueued.
type queueRun struct {
	*step
	settled   []ledger.Change
	postponed []error
	// unused holds the spool entries of the settled changes, but for those that the commit writes to the store.
	unused []string
}

func (r *queueRun) plan(ctx context.Context) error {
	queue, err := r.ledger.Queue(ctx)
	if err != nil {
		return err
	}
	next, commit := nextInQueue(queue)
	whole, err := r.ledger.Whole(ctx, ledger.IDs(next)...)
	if err != nil || len(whole) == 0 && commit == nil {
		return err
	}
	all, changes := make([]*queued, len(whole)), make([]change, len(whole))
	for i := range whole {
		all[i] = &queued{Change: whole[i]}
		changes[i] = all[i]
	}
	drafted, err := r.draft(ctx, changes, nil)
	switch {
	case err != nil:
		return err
	case commit != nil:
		return r.planStage(ctx, *commit, all, drafted)
	}
	return r.planEach(ctx, all, drafted)
}

// nextInQueue picks either single changes, or one stage with its commit. It
// passes over a change that is not parsed yet, and all that must follow it.
func nextInQueue(queue []ledger.Change) (next []ledger.Change, commit *ledger.Change) {
	held, size, first := map[string]bool{}, 0, 0
	for i, c := range queue {
		if c.CommitID != 0 {
			continue // its commit comes after it
		}
		unit, isStage := queue[i:i+1], c.Kind == ledger.KindCommit
		if isStage {
			unit = queue[first:i]
		}
		first = i + 1
		switch {
		case slices.ContainsFunc(unit, func(c ledger.Change) bool { return c.EditSize == 0 || held[c.Name] }):
			for _, member := range unit {
				held[member.Name] = true
			}
		case isStage && len(next) == 0:
			return unit, &queue[i]
		case isStage || len(next) == changesPerCommit || size > bytesPerCommit:
			return next, nil
		default:
			next, size = append(next, c), size+c.EditSize
		}
	}
	return next, nil
}

func (r *queueRun) planEach(ctx context.Context, all []*queued, drafted drafts) error {
	held := map[string]bool{}
	for i, err := range drafted.errs {
		if err != nil && !IsRefusal(err) {
			held[all[i].Name], r.postponed = true, append(r.postponed, fmt.Errorf("change %d: %w", all[i].ID, err))
		}
	}
	for i, q := range all {
		switch err := drafted.errs[i]; {
		case held[q.Name]:
		case err != nil:
			r.settle(q.Change, ledger.Failed, Failure(err))
		default:
			r.settle(q.Change, ledger.Signed, q.outcome)
		}
	}
	return r.signQueued(ctx, slices.DeleteFunc(drafted.all, func(d *draft) bool { return held[d.name] }))
}

func (r *queueRun) signQueued(ctx context.Context, all []*draft) error {
	r.adoptSpooled(all)
	_, err := r.signDrafts(ctx, all)
	return err
}

// adoptSpooled owes the store the uploads where they lie, so that no archive is copied during a step.
func (r *queueRun) adoptSpooled(all []*draft) {
	adopted := map[string]bool{}
	for _, d := range all {
		for key, archive := range d.archives {
			adopted[archive.Path] = true
			r.commit.Pending.Writes = append(r.commit.Pending.Writes,
				ledger.Write{Stage: int(stageArchives), Path: layout.Archive(key.Subdir, key.FileName), Spooled: archive.Path})
		}
		clear(d.archives)
	}
	r.unused = slices.DeleteFunc(r.unused, func(name string) bool { return adopted[name] })
}

func (r *queueRun) settle(c ledger.Change, state ledger.State, outcome Outcome) {
	c.State, c.Outcome, c.Finished, c.Edit = state, outcome.Marshal(), r.now, nil
	r.commit.Settled = append(r.commit.Settled, ledger.Settlement{ID: c.ID, State: state, Outcome: c.Outcome, At: r.now})
	r.settled, r.unused = append(r.settled, c), append(r.unused, c.Spooled...)
	if state != ledger.Signed {
		return
	}
	subject, counts := c.Name, outcome.String()
	if c.Kind == ledger.KindCommit {
		subject = "stage " + c.Stage
	}
	if counts == "" {
		counts = "no file changed"
	}
	r.commit.Journal = append(r.commit.Journal,
		ledger.Entry{Time: r.now, Actor: c.Actor, Action: c.Kind, Detail: fmt.Sprintf("change %d: %s: %s", c.ID, subject, counts)})
}

// planStage signs all of a stage or none. If none, the changes that are not at fault go back to the stage.
func (r *queueRun) planStage(ctx context.Context, commit ledger.Change, all []*queued, drafted drafts) error {
	if i := slices.IndexFunc(drafted.errs, func(err error) bool { return err != nil && !IsRefusal(err) }); i >= 0 {
		return drafted.errs[i]
	}
	refusals, err := r.refusalsInStage(ctx, commit, all, drafted)
	if err != nil {
		return err
	}
	var total Outcome
	for i, q := range all {
		switch {
		case drafted.errs[i] != nil:
			r.settle(q.Change, ledger.Failed, Failure(drafted.errs[i]))
		case len(refusals) > 0:
			r.commit.Settled = append(r.commit.Settled, ledger.Settlement{ID: q.ID, State: ledger.Staged})
		default:
			r.settle(q.Change, ledger.Signed, q.outcome)
			total.add(q.outcome.Counts)
			total.Packages, total.NewPackages = append(total.Packages, q.outcome.Packages...), total.NewPackages+q.outcome.NewPackages
		}
	}
	if len(refusals) > 0 {
		r.settle(commit, ledger.Failed, Failure(fmt.Errorf("nothing of the stage %s is published, and its other changes are still staged:\n%w", commit.Stage, joinSome(refusals))))
		return nil
	}
	total.Packages = slices.Compact(slices.Sorted(slices.Values(total.Packages)))
	r.settle(commit, ledger.Signed, total)
	return r.signQueued(ctx, drafted.all)
}

func (r *queueRun) refusalsInStage(ctx context.Context, commit ledger.Change, all []*queued, drafted drafts) (refusals []error, err error) {
	members, err := r.ledger.Members(ctx, commit)
	for _, member := range members {
		if member.State == ledger.Failed { // while it was parsed
			refusals = append(refusals, fault.Input.Errorf("change %d: %s", member.ID, OutcomeOf(member).Error))
		}
	}
	for i, refusal := range drafted.errs {
		if refusal != nil {
			refusals = append(refusals, fmt.Errorf("change %d: %w", all[i].ID, refusal))
		}
	}
	return refusals, err
}
