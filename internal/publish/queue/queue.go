// Package queue works off the changes that wait in the ledger. Begin at [Sign].
//
// An upload is kept in the spool ([Receive]), turned into an edit ([Parse]), and signed
// together with those around it, or with the rest of its stage. Each of those is
// one write to the ledger, so a process can stop anywhere.
package queue

import (
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// One commit takes about this much from the queue, or one stage of any size.
const (
	changesPerCommit = 512
	bytesPerCommit   = 16 << 20
)

// Sign signs the next changes of the queue in one commit, and returns those that it
// settled. A change that is refused fails alone. After any other error the change or
// its stage stays queued, as do the later changes of its packages, and the rest go ahead.
func Sign(ctx context.Context, p *txn.Publisher) (settled []ledger.Change, err error) {
	var postponed []error
	for tried := map[int64]bool{}; ; {
		var run queueRun
		err := p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
			run = queueRun{Tx: tx}
			return run.plan(ctx, tried)
		})
		postponed = append(postponed, run.postponed...)
		switch {
		case err != nil && !errors.Is(err, errPostponed):
			return nil, err
		case err == nil && (len(run.settled) > 0 || len(run.taken) == 0):
			// What this leaves behind, gc drops.
			_ = p.Spool.Drop(ctx, run.unused)
			return run.settled, txn.JoinSome(postponed)
		}
		for _, id := range run.taken {
			tried[id] = true
		}
	}
}

// errPostponed drops a transaction that may hold part of a stage.
var errPostponed = errors.New("the stage is postponed")

// queueRun is one attempt at a commit.
type queueRun struct {
	*txn.Tx
	// taken are the changes that it has tried.
	taken     []int64
	settled   []ledger.Change
	postponed []error
	// unused holds the spool entries of the settled changes, but for those that the commit writes to the store.
	unused []string
}

func (r *queueRun) plan(ctx context.Context, tried map[int64]bool) error {
	queue, err := r.Ledger.Queue(ctx)
	if err != nil {
		return err
	}
	next, commit := nextInQueue(queue, tried)
	r.taken = ledger.IDs(next)
	whole, err := r.Ledger.Whole(ctx, r.taken...)
	if err != nil || len(whole) == 0 && commit == nil {
		return err
	}
	drafted, err := release.DraftQueued(ctx, r.Tx, whole)
	switch {
	case err != nil:
		return err
	case commit == nil:
		return r.planEach(ctx, whole, drafted)
	}
	if err := r.planStage(ctx, *commit, whole, drafted); err != nil {
		r.taken, r.postponed = []int64{commit.ID}, []error{fmt.Errorf("stage %s: %w", commit.Stage, err)}
		return errPostponed
	}
	return nil
}

// nextInQueue picks either single changes, or one stage with its commit. It passes
// over a change that was tried or is not parsed yet, and all that must follow it.
func nextInQueue(queue []ledger.Change, tried map[int64]bool) (next []ledger.Change, commit *ledger.Change) {
	blocked, size, first := map[string]bool{}, 0, 0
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
		case tried[c.ID] || slices.ContainsFunc(unit, func(c ledger.Change) bool { return c.EditSize == 0 || blocked[c.Name] }):
			for _, member := range unit {
				blocked[member.Name] = true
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

func (r *queueRun) planEach(ctx context.Context, all []ledger.Change, drafted release.Queued) error {
	blocked := map[string]bool{}
	for i, err := range drafted.Errs {
		if err != nil && !release.IsRefusal(err) {
			blocked[all[i].Name], r.postponed = true, append(r.postponed, fmt.Errorf("change %d: %w", all[i].ID, err))
		}
	}
	for i, q := range all {
		switch err := drafted.Errs[i]; {
		case blocked[q.Name]:
		case err != nil:
			r.settle(q, ledger.Failed, Failure(err))
		default:
			r.settle(q, ledger.Signed, Outcome{Report: drafted.Reports[i]}, drafted.Edits[i]...)
		}
	}
	return r.sign(ctx, drafted, blocked)
}

func (r *queueRun) sign(ctx context.Context, drafted release.Queued, except map[string]bool) error {
	adopted, err := drafted.Sign(ctx, except)
	r.unused = slices.DeleteFunc(r.unused, func(name string) bool { return adopted[name] })
	return err
}

func (r *queueRun) settle(c ledger.Change, state ledger.State, outcome Outcome, edits ...ledger.Edit) {
	c.State, c.Outcome, c.Finished, c.Edit = state, outcome.Marshal(), r.Now, nil
	r.Commit.Settled = append(r.Commit.Settled, ledger.Settlement{ID: c.ID, State: state, Outcome: c.Outcome, At: r.Now})
	r.settled, r.unused = append(r.settled, c), append(r.unused, c.Spooled...)
	if state != ledger.Signed {
		return
	}
	subject, counts := c.Name, outcome.Counts()
	if c.Kind == ledger.KindCommit {
		subject = "stage " + c.Stage
	}
	if counts == "" {
		counts = "no file changed"
	}
	r.Commit.Journal = append(r.Commit.Journal,
		ledger.Entry{Time: r.Now, Actor: c.Actor, Action: c.Kind, Detail: fmt.Sprintf("change %d: %s: %s", c.ID, subject, counts), Edits: edits})
}

// planStage signs all of a stage or none. If none, all of it goes back, so that no later commit finds only a part.
func (r *queueRun) planStage(ctx context.Context, commit ledger.Change, all []ledger.Change, drafted release.Queued) error {
	if i := slices.IndexFunc(drafted.Errs, func(err error) bool { return err != nil && !release.IsRefusal(err) }); i >= 0 {
		return drafted.Errs[i]
	}
	members, err := r.Ledger.Members(ctx, commit)
	if err != nil {
		return err
	}
	if refusal := refusalOfStage(members, all, drafted); refusal != nil {
		for _, member := range members {
			r.Commit.Settled = append(r.Commit.Settled, ledger.Settlement{ID: member.ID, State: ledger.Staged})
		}
		r.settle(commit, ledger.Failed, Failure(fmt.Errorf(
			"nothing of the stage %s is published, and it stays as it was; to correct it, run 'tufshard stage drop %[1]s' and stage all of it again:\n%w", commit.Stage, refusal)))
		return nil
	}
	var total Outcome
	for i, q := range all {
		r.settle(q, ledger.Signed, Outcome{Report: drafted.Reports[i]}, drafted.Edits[i]...)
		total.Add(drafted.Reports[i])
	}
	total.Packages, total.Files = slices.Compact(slices.Sorted(slices.Values(total.Packages))), nil // its changes list the files
	r.settle(commit, ledger.Signed, total)
	for i := 1; i < len(r.Commit.Journal); i++ {
		r.Commit.Journal[i].PartOf = ledger.Previous
	}
	return r.sign(ctx, drafted, nil)
}

func refusalOfStage(members, all []ledger.Change, drafted release.Queued) error {
	var refusals []error
	for _, member := range members {
		if member.State == ledger.Failed { // while it was parsed
			refusals = append(refusals, fault.Input.Errorf("change %d: %s", member.ID, OutcomeOf(member).Error))
		}
	}
	for i, refusal := range drafted.Errs {
		if refusal != nil {
			refusals = append(refusals, fmt.Errorf("change %d: %w", all[i].ID, refusal))
		}
	}
	return txn.JoinSome(refusals)
}

// Outcome says what a queued change did, or why it failed. The tags are the stored format.
type Outcome struct {
	release.Report
	Error string `json:"error,omitzero"`
	// Fault is the exit code of Error.
	Fault int `json:"fault,omitzero"`
	// Conflict says that the file name is published with other contents.
	Conflict bool `json:"conflict,omitzero"`
}

// Failure is the outcome of a change that is refused.
func Failure(err error) Outcome {
	const maxLength = 4000
	message := err.Error()
	return Outcome{
		Error: text.Lines(strings.ToValidUTF8(message[:min(len(message), maxLength)], "?")),
		Fault: int(fault.KindOf(err)), Conflict: errors.Is(err, ingest.ErrOtherContents),
	}
}

// Marshal returns the outcome as the queue holds it.
func (o Outcome) Marshal() string {
	data, _ := json.Marshal(o) // its texts are valid UTF-8
	return string(data)
}

// OutcomeOf is zero for a change that has none yet.
func OutcomeOf(c ledger.Change) (o Outcome) {
	_ = json.Unmarshal([]byte(c.Outcome), &o)
	return o
}
