package indexer

import (
	"context"
	"log/slog"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
	"github.com/tufshard/tufshard/internal/server/indexer/kafka"
	"github.com/tufshard/tufshard/internal/state/ledger/postgres"
)

// The names of the tasks. They are stored, as River's queues.
const (
	taskParse    = "parse"
	taskAdvance  = "advance"
	taskRepodata = "repodata"
	taskAnnounce = "announce"
	taskForget   = "forget"
)

const (
	// pollLedger is how soon a process sees work that another has left.
	pollLedger    = 200 * time.Millisecond
	parsesPerPoll = 256
)

// Start connects an indexer to its scheduler and to Kafka. Run must follow.
func Start(ctx context.Context, c *Channel) (x *Indexer, err error) {
	x = &Indexer{Channel: c, upkeep: upkeep.NewRoutine(c.Publisher, c.Config.Service.Keep.Duration), Started: make(chan struct{})}
	if err := c.Ledger.Beat(ctx, time.Now()); err != nil {
		return nil, err
	}
	if len(c.Config.Kafka.Brokers) > 0 {
		if x.bus, err = kafka.Connect(c.Config.Kafka, c.ID, c.Log); err != nil {
			return nil, err
		}
	}
	if !c.Ledger.Shared() {
		x.scheduler = jobs.Local(x.tasks())
		return x, nil
	}
	database, err := postgres.Config(c.Config.Ledger)
	if err == nil {
		x.scheduler, err = jobs.River(ctx, database, x.tasks(), slog.New(warningsOnly{c.Log.Handler()}))
	}
	if err != nil {
		x.bus.Close()
	}
	return x, err
}

func (x *Indexer) tasks() []jobs.Task {
	lease := func(d time.Duration) func() time.Duration { return func() time.Duration { return d } }
	simple := func(name string, do func(context.Context) error) func(context.Context, int64, time.Time) error {
		return func(ctx context.Context, _ int64, _ time.Time) error { return x.noteFault(ctx, name, do(ctx)) }
	}
	return []jobs.Task{
		{Name: taskParse, Workers: max(2, runtime.GOMAXPROCS(0)), Lease: lease(10 * time.Second),
			Do: func(ctx context.Context, id int64, _ time.Time) error {
				return x.noteFault(ctx, "parsing", x.parse(ctx, id))
			}},
		{Name: taskAdvance, Workers: 1, Lease: lease(5 * time.Second),
			Do: func(ctx context.Context, _ int64, until time.Time) error { return x.advance(ctx, until) }},
		{Name: taskRepodata, Workers: 1, Lease: lease(2 * time.Second), Do: simple("repodata", x.writeRepodata)},
		{Name: taskAnnounce, Workers: 1, Lease: lease(10 * time.Second), Do: simple("announcing", x.announce)},
		{Name: taskForget, Workers: 1, Every: time.Hour, Do: simple("forgetting", func(ctx context.Context) error { return upkeep.ForgetOld(ctx, x.Publisher) })},
	}
}

// Run does the background work until ctx ends.
func (x *Indexer) Run(ctx context.Context) error {
	defer x.bus.Close()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return x.scheduler.Run(ctx) })
	for _, loop := range []func(context.Context){x.checkAtStart, x.watch, x.beat, x.consume} {
		group.Go(func() error { loop(ctx); return nil })
	}
	return group.Wait()
}

// checkAtStart has missing indexes built.
func (x *Indexer) checkAtStart(ctx context.Context) {
	defer close(x.Started)
	for failures := 1; x.noteFault(ctx, "checking the indexes", index.Check(ctx, x.Publisher, false)) != nil; failures++ {
		if !jobs.Sleep(ctx, jobs.Backoff(failures)) {
			return
		}
	}
	x.Arrived.Send()
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); {
		progressed := x.Progressed.Next()
		if stale, _ := index.Stale(ctx, x.Publisher); !stale || !jobs.Await(ctx, progressed, PollChange) {
			return
		}
	}
}

// watch adds a job for whatever the ledger says is left to do.
func (x *Indexer) watch(ctx context.Context) {
	var nextUpkeep time.Time
	for {
		arrived, now := x.Arrived.Next(), time.Now()
		upkeepDue := now.After(nextUpkeep) || x.failing.Load() // only a round that succeeds ends failing
		if upkeepDue {
			nextUpkeep = now.Add(x.upkeep.Interval())
		}
		_ = x.noteFault(ctx, "looking for work", x.addJobs(ctx, upkeepDue))
		if !jobs.Sleep(ctx, breather) || !jobs.Await(ctx, arrived, min(pollLedger, x.upkeep.Interval())) {
			return
		}
	}
}

func (x *Indexer) addJobs(ctx context.Context, upkeepDue bool) error {
	unparsed, err := x.Ledger.Unparsed(ctx, parsesPerPoll)
	if err == nil {
		err = x.scheduler.Add(ctx, taskParse, unparsed...)
	}
	if err != nil {
		return err
	}
	backlog, err := x.Ledger.Backlog(ctx)
	if err != nil {
		return err
	}
	for task, wanted := range map[string]func() (bool, error){
		taskAdvance: func() (bool, error) {
			if upkeepDue || backlog.Queued || backlog.Unindexed || backlog.Hints || !backlog.FirstAccepted.IsZero() {
				return true, nil
			}
			return index.Stale(ctx, x.Publisher)
		},
		taskRepodata: func() (bool, error) { return index.RepodataBehind(ctx, x.Publisher, time.Now().AddDate(1000, 0, 0)) },
		taskAnnounce: func() (bool, error) { return backlog.Unannounced && x.Config.Kafka.EventsTopic != "", nil },
	} {
		needed, err := wanted()
		if err == nil && needed {
			err = x.scheduler.Add(ctx, task, 0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// warningsOnly quiets a library that reports its routine at the level of information.
type warningsOnly struct{ slog.Handler }

func (h warningsOnly) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn && h.Handler.Enabled(ctx, level)
}
