package service

import (
	"context"
	"log/slog"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/server/service/jobs"
	"github.com/tufshard/tufshard/internal/server/service/kafka"
	"github.com/tufshard/tufshard/internal/state/ledger"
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

func startIndexer(ctx context.Context, c *channel) (x *indexer, err error) {
	x = &indexer{channel: c, upkeep: c.publisher.NewUpkeep(c.config.Service.Keep.Duration), started: make(chan struct{})}
	if err := c.ledger.Beat(ctx, time.Now()); err != nil {
		return nil, err
	}
	if len(c.config.Kafka.Brokers) > 0 {
		if x.bus, err = kafka.Connect(c.config.Kafka, c.id, c.log); err != nil {
			return nil, err
		}
	}
	if !c.ledger.Shared() {
		x.scheduler = jobs.Local(x.tasks(ctx))
		return x, nil
	}
	database, err := ledger.PostgresConfig(c.config.Ledger)
	if err == nil {
		x.scheduler, err = jobs.River(ctx, database, x.tasks(ctx), slog.New(warningsOnly{c.log.Handler()}))
	}
	if err != nil {
		x.bus.Close()
	}
	return x, err
}

func (x *indexer) tasks(ctx context.Context) []jobs.Task {
	lease := func(d time.Duration) func() time.Duration { return func() time.Duration { return d } }
	simple := func(name string, do func(context.Context) error) func(context.Context, int64, time.Time) error {
		return func(ctx context.Context, _ int64, _ time.Time) error { return x.noteFault(ctx, name, do(ctx)) }
	}
	// Two writers of repodata.json undo each other's work, so its lease must outlast one.
	repodataLease := func() time.Duration {
		if x.isSmall(ctx) {
			return 10 * time.Second
		}
		return 10 * time.Minute
	}
	return []jobs.Task{
		{Name: taskParse, Workers: max(2, runtime.GOMAXPROCS(0)), Lease: lease(10 * time.Second),
			Do: func(ctx context.Context, id int64, _ time.Time) error {
				return x.noteFault(ctx, "parsing", x.parse(ctx, id))
			}},
		{Name: taskAdvance, Workers: 1, Lease: lease(5 * time.Second),
			Do: func(ctx context.Context, _ int64, until time.Time) error { return x.advance(ctx, until) }},
		{Name: taskRepodata, Workers: 1, Lease: repodataLease, Do: simple("repodata", x.writeRepodata)},
		{Name: taskAnnounce, Workers: 1, Lease: lease(10 * time.Second), Do: simple("announcing", x.announce)},
		{Name: taskForget, Workers: 1, Every: time.Hour, Do: simple("forgetting", x.publisher.ForgetOld)},
	}
}

func (x *indexer) run(ctx context.Context) error {
	defer x.bus.Close()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return x.scheduler.Run(ctx) })
	for _, loop := range []func(context.Context){x.checkAtStart, x.watch, x.beat, x.consume} {
		group.Go(func() error { loop(ctx); return nil })
	}
	return group.Wait()
}

// checkAtStart has missing indexes built.
func (x *indexer) checkAtStart(ctx context.Context) {
	defer close(x.started)
	for failures := 1; x.noteFault(ctx, "checking the indexes", x.publisher.CheckIndexes(ctx, false)) != nil; failures++ {
		if !jobs.Sleep(ctx, jobs.Backoff(failures)) {
			return
		}
	}
	x.arrived.send()
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); {
		progressed := x.progressed.next()
		if stale, _ := x.publisher.IndexesStale(ctx); !stale || !await(ctx, progressed, pollChange) {
			return
		}
	}
}

func (x *indexer) beat(ctx context.Context) {
	for jobs.Sleep(ctx, x.config.Service.HeartbeatTimeout.Duration/5) {
		if !x.failing.Load() && x.noteFault(ctx, "the heartbeat", x.ledger.Beat(ctx, time.Now())) == nil {
			x.bus.Heartbeat()
		}
	}
}

// watch adds a job for whatever the ledger says is left to do.
func (x *indexer) watch(ctx context.Context) {
	var nextUpkeep time.Time
	for {
		arrived, now := x.arrived.next(), time.Now()
		upkeep := now.After(nextUpkeep) || x.failing.Load() // only a round that succeeds ends failing
		if upkeep {
			nextUpkeep = now.Add(x.upkeep.Interval())
		}
		_ = x.noteFault(ctx, "looking for work", x.addJobs(ctx, upkeep))
		if !jobs.Sleep(ctx, breather) || !await(ctx, arrived, min(pollLedger, x.upkeep.Interval())) {
			return
		}
	}
}

func (x *indexer) addJobs(ctx context.Context, upkeep bool) error {
	unparsed, err := x.ledger.Unparsed(ctx, parsesPerPoll)
	if err == nil {
		err = x.scheduler.Add(ctx, taskParse, unparsed...)
	}
	if err != nil {
		return err
	}
	backlog, err := x.ledger.Backlog(ctx)
	if err != nil {
		return err
	}
	for task, wanted := range map[string]func() (bool, error){
		taskAdvance: func() (bool, error) {
			if upkeep || backlog.Queued || backlog.Unindexed || backlog.Hints || !backlog.FirstAccepted.IsZero() {
				return true, nil
			}
			return x.publisher.IndexesStale(ctx)
		},
		taskRepodata: func() (bool, error) { return x.publisher.RepodataBehind(ctx, time.Now().AddDate(1000, 0, 0)) },
		taskAnnounce: func() (bool, error) { return backlog.Unannounced && x.config.Kafka.EventsTopic != "", nil },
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
