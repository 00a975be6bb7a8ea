// Package indexer is the service's background work. Begin at Indexer.round.
//
// A queued change is parsed by a worker, signed, and then indexed with the rest of
// its batch; renewal and gc fit in between. Each of those is one write to the
// ledger, so a process can stop anywhere, and any number can work on one channel.
// watch.go turns what the ledger has left to do into jobs, and updates.go is for Kafka.
package indexer

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
	"github.com/tufshard/tufshard/internal/server/indexer/kafka"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	// breather lets changes gather for the next commit, and a command take its turn.
	breather = 15 * time.Millisecond
	// pollQueue is how soon a running job sees what another process has accepted.
	pollQueue = 25 * time.Millisecond
	// hintsDelay is how long hints wait while there are changes to publish.
	hintsDelay = 3 * time.Second
)

// Indexer is a process's share of a channel's background work. All that commits
// to the ledger is one job, advance, so that its parts never overtake each other.
type Indexer struct {
	*Channel
	scheduler jobs.Scheduler
	upkeep    *upkeep.Routine
	// bus is nil without Kafka.
	bus *kafka.Bus
	// Started is closed once missing indexes are built.
	Started chan struct{}
	// failing stops the heartbeat.
	failing atomic.Bool
	// inRound is set while it signs or indexes.
	inRound atomic.Bool

	// Only advance uses these.
	nextUpkeep, hintsSince, indexedAt time.Time
	indexCost                         time.Duration
}

// advance works until nothing is left, or its lease ends.
func (x *Indexer) advance(ctx context.Context, until time.Time) error {
	for {
		arrived := x.Arrived.Next()
		busy, err := x.round(ctx)
		if err != nil || !busy || !until.IsZero() && time.Now().After(until) {
			x.Arrived.Send() // the watcher may have passed over work while this job ran
			return err
		}
		if !jobs.Sleep(ctx, breather) || !jobs.Await(ctx, arrived, pollQueue-breather) {
			return ctx.Err()
		}
	}
}

// round does a little of each kind of work, even if another kind fails.
func (x *Indexer) round(ctx context.Context) (busy bool, err error) {
	x.inRound.Store(true)
	defer x.inRound.Store(false)
	signed, signErr := x.sign(ctx)
	backlog, waiting, indexErr := x.indexIfDue(ctx)
	if ctx.Err() == nil {
		x.failing.Store(signErr != nil && signed == 0 || indexErr != nil)
	}
	busy = signed > 0 || waiting
	if backlog.Hints {
		err = x.noteFault(ctx, "hints", x.hintIfDue(ctx, busy))
	}
	return x.keepUp(ctx) || busy, errors.Join(x.noteFault(ctx, "signing", signErr), x.noteFault(ctx, "indexing", indexErr), err)
}

func (x *Indexer) sign(ctx context.Context) (int, error) {
	backlog, err := x.Ledger.Backlog(ctx)
	if err != nil || !backlog.Queued {
		return 0, err
	}
	settled, err := queue.Sign(ctx, x.Publisher)
	for _, change := range settled {
		if x.NoteSettled(change); change.State == ledger.Failed {
			x.Progressed.Send()
		}
	}
	return len(settled), err
}

// indexIfDue reports whether a batch is waiting for its time.
func (x *Indexer) indexIfDue(ctx context.Context) (backlog ledger.Backlog, waiting bool, err error) {
	if backlog, err = x.Ledger.Backlog(ctx); err != nil {
		return backlog, false, err
	}
	if backlog.FirstAccepted.IsZero() && !backlog.Unindexed {
		if stale, err := index.Stale(ctx, x.Publisher); err != nil || !stale {
			return backlog, false, err
		}
	} else if time.Now().Before(x.batchEnd(backlog)) {
		return backlog, true, nil
	}
	return backlog, false, x.indexBatch(ctx)
}

// batchEnd is when the queue has paused, or the delay is up. Each batch leaves
// copies of the indexes, so a short pause does not end one soon after a costly
// one. And however long the queue is, signing gets half of the time.
func (x *Indexer) batchEnd(backlog ledger.Backlog) time.Time {
	pause, delay := x.Config.Service.BatchPause.Duration, x.Config.Service.BatchDelay.Duration
	switch {
	case backlog.FirstAccepted.IsZero(): // a command is at work, or was interrupted
		return x.indexedAt.Add(delay)
	case time.Until(backlog.LastSigned) > delay: // by a clock that is ahead, or has been set back since
		return time.Time{}
	}
	paused := later(backlog.LastSigned.Add(pause), x.indexedAt.Add(4*x.indexCost))
	overdue := later(backlog.FirstAccepted.Add(delay), x.indexedAt.Add(min(x.indexCost, delay)))
	return slices.MinFunc([]time.Time{paused, overdue}, time.Time.Compare)
}

func later(a, b time.Time) time.Time { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

func (x *Indexer) indexBatch(ctx context.Context) error {
	began := time.Now()
	x.bus.IndexStatus(kafka.IndexStarted, began)
	covered, err := release.IndexBatch(ctx, x.Publisher, func() { x.bus.IndexStatus(kafka.IndexInProgress, began) })
	if err != nil {
		return err
	}
	x.indexedAt, x.indexCost = time.Now(), time.Since(began)
	accepted, err := x.Ledger.Publish(ctx, covered, x.Config.Kafka.EventsTopic != "", began, x.indexedAt)
	if err != nil {
		return err
	}
	x.bus.IndexStatus(kafka.IndexCompleted, began)
	x.Progressed.Send()
	x.Arrived.Send()
	x.Metrics.batches.WithLabelValues(x.Name).Observe(x.indexCost.Seconds())
	for _, at := range accepted {
		x.Metrics.visible.WithLabelValues(x.Name).Observe(x.indexedAt.Sub(at).Seconds())
	}
	x.Log.Info("published", "changes", len(accepted), "took", x.indexCost.Round(time.Millisecond))
	return nil
}

func (x *Indexer) hintIfDue(ctx context.Context, busy bool) error {
	if x.hintsSince.IsZero() {
		x.hintsSince = time.Now()
	}
	if busy && time.Since(x.hintsSince) < hintsDelay {
		return nil
	}
	x.hintsSince = time.Time{}
	return x.Publisher.Exclusively(ctx, func() error { return index.UpdateHints(ctx, x.Publisher) })
}

// keepUp renews and collects a page each, and reports whether there are more.
// Its failures wait for the next interval, and so do not slow releases.
func (x *Indexer) keepUp(ctx context.Context) bool {
	if time.Now().Before(x.nextUpkeep) {
		return false
	}
	toRenew, renewErr := x.upkeep.Renew(ctx)
	toCollect, collectErr := x.upkeep.Collect(ctx)
	_, _ = x.noteFault(ctx, "renewal", renewErr), x.noteFault(ctx, "gc", collectErr)
	if !toRenew && !toCollect {
		x.nextUpkeep = time.Now().Add(x.upkeep.Interval() / 2)
	}
	return toRenew || toCollect
}

// giveWay leaves the cores to signing for a moment. The writer of a large repodata.json calls it as it goes.
func (x *Indexer) giveWay() {
	const patience = 300 * time.Millisecond
	for start := time.Now(); x.inRound.Load() && time.Since(start) < patience; {
		time.Sleep(2 * time.Millisecond)
	}
}

// writeRepodata rests afterwards, so that a large channel's files take a quarter of the time at most.
func (x *Indexer) writeRepodata(ctx context.Context) error {
	// Two writers undo each other's work. Unlike a lease, a turn lasts as long as one needs, and ends with its process.
	end, err := x.Ledger.TakeTurn(ctx, ledger.RepodataTurn)
	if err != nil {
		return err
	}
	defer end()
	began := time.Now()
	err = index.UpdateRepodata(ctx, x.Publisher, x.giveWay)
	x.Progressed.Send()
	if !x.IsSmall(ctx) {
		jobs.Sleep(ctx, min(3*time.Since(began), time.Minute))
	}
	return err
}

// Drain does all that the queue holds, where no indexer runs.
func (c *Channel) Drain(ctx context.Context) error {
	x := &Indexer{Channel: c}
	unparsed, err := x.Ledger.Unparsed(ctx, math.MaxInt32)
	for _, id := range unparsed {
		err = errors.Join(err, x.parse(ctx, id))
	}
	if err != nil {
		return err
	}
	var postponed error // one change that must wait does not hold up the rest
	for signed := 1; signed > 0; {
		signed, postponed = x.sign(ctx)
	}
	if backlog, err := x.Ledger.Backlog(ctx); err != nil || backlog.FirstAccepted.IsZero() {
		return errors.Join(postponed, err)
	}
	if err = x.indexBatch(ctx); err == nil {
		err = release.Finish(ctx, x.Publisher)
	}
	return errors.Join(postponed, err)
}

func (x *Indexer) parse(ctx context.Context, id int64) error {
	defer x.Arrived.Send()
	defer x.Progressed.Send()
	refused, err := queue.Parse(ctx, x.Publisher, id)
	if refused != nil {
		x.NoteSettled(*refused)
	}
	return err
}
