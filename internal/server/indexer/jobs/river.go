package jobs

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"
	"github.com/riverqueue/river/rivertype"
)

// args make a job unique until its lease ends. Then the same job can be added
// again, so that none waits for River to rescue it from a process that is dead or paused.
type args struct {
	Task string `json:"task"`
	ID   int64  `json:"id"`
	// Until is in Unix milliseconds, and 0 for a periodic job.
	Until int64 `json:"until"`
}

func (args) Kind() string { return "tufshard" }

func (a args) InsertOpts() river.InsertOpts {
	return river.InsertOpts{Queue: a.Task, UniqueOpts: river.UniqueOpts{ByArgs: true, ByState: []rivertype.JobState{
		rivertype.JobStateAvailable, rivertype.JobStatePending, rivertype.JobStateRetryable, rivertype.JobStateRunning, rivertype.JobStateScheduled,
	}}}
}

type shared struct {
	river.WorkerDefaults[args]
	pool   *pgxpool.Pool
	client *river.Client[pgx.Tx]
	tasks  map[string]Task
	log    *slog.Logger
	// running holds the keys of this process's jobs.
	running sync.Map
}

// River returns a scheduler that shares its jobs with every process on the same database.
func River(ctx context.Context, database *pgxpool.Config, tasks []Task, log *slog.Logger) (Scheduler, error) {
	pool, err := pgxpool.NewWithConfig(ctx, database)
	if err != nil {
		return nil, err
	}
	s := &shared{pool: pool, tasks: map[string]Task{}, log: log}
	if err = migrate(ctx, pool, log); err == nil {
		s.client, err = river.NewClient(riverpgxv5.New(pool), s.configure(tasks))
	}
	if err != nil {
		pool.Close()
		return nil, fmt.Errorf("setting up the job queue: %w", err)
	}
	return s, nil
}

// migrate applies River's own migrations, in one process at a time.
func migrate(ctx context.Context, pool *pgxpool.Pool, log *slog.Logger) error {
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), &rivermigrate.Config{Logger: log})
	if err != nil {
		return err
	}
	if valid, err := migrator.Validate(ctx, nil); err == nil && valid.OK {
		return nil
	}
	locker, err := pgx.ConnectConfig(ctx, pool.Config().ConnConfig)
	if err != nil {
		return err
	}
	defer locker.Close(ctx)
	if _, err := locker.Exec(ctx, `SELECT pg_advisory_lock(hashtext('tufshard river'))`); err != nil {
		return err
	}
	_, err = migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)
	return err
}

func (s *shared) configure(tasks []Task) *river.Config {
	host, _ := os.Hostname()
	c := &river.Config{
		ID:     fmt.Sprintf("%.60s-%d-%s", host, os.Getpid(), rand.Text()[:8]),
		Logger: s.log, Workers: river.NewWorkers(), Queues: map[string]river.QueueConfig{},
		FetchCooldown: 10 * time.Millisecond, FetchPollInterval: 500 * time.Millisecond,
		MaxAttempts: 5, JobTimeout: -1,
		CompletedJobRetentionPeriod: time.Minute, DiscardedJobRetentionPeriod: time.Hour,
	}
	river.AddWorker(c.Workers, s)
	for _, task := range tasks {
		s.tasks[task.Name], c.Queues[task.Name] = task, river.QueueConfig{MaxWorkers: task.Workers}
		if task.Every > 0 {
			job := func() (river.JobArgs, *river.InsertOpts) { return args{Task: task.Name}, nil }
			c.PeriodicJobs = append(c.PeriodicJobs, river.NewPeriodicJob(river.PeriodicInterval(task.Every), job, &river.PeriodicJobOpts{RunOnStart: true}))
		}
	}
	return c
}

func (s *shared) Add(ctx context.Context, task string, ids ...int64) error {
	lease := s.tasks[task].Lease()
	until := time.Now().Truncate(lease).Add(lease).UnixMilli()
	var jobs []river.InsertManyParams
	for _, id := range ids {
		if _, here := s.running.Load(key{task, id}); !here {
			jobs = append(jobs, river.InsertManyParams{Args: args{task, id, until}})
		}
	}
	if len(jobs) == 0 {
		return nil
	}
	_, err := s.client.InsertMany(ctx, jobs)
	return err
}

func (s *shared) Work(ctx context.Context, job *river.Job[args]) error {
	var until time.Time
	if job.Args.Until != 0 {
		if until = time.UnixMilli(job.Args.Until); time.Now().After(until) {
			return nil // if the work remains, the next lease has a job for it
		}
	}
	this := key{job.Args.Task, job.Args.ID}
	if _, here := s.running.LoadOrStore(this, true); here {
		return nil
	}
	defer s.running.Delete(this)
	return s.tasks[this.task].Do(ctx, this.id, until)
}

func (s *shared) NextRetry(job *river.Job[args]) time.Time {
	return time.Now().Add(Backoff(job.Attempt))
}

func (s *shared) Run(ctx context.Context) error {
	defer s.pool.Close()
	for failures := 1; ; failures++ {
		err := s.client.Start(context.WithoutCancel(ctx))
		if err == nil {
			<-ctx.Done()
			return s.client.StopAndCancel(context.WithoutCancel(ctx))
		}
		if !Sleep(ctx, Backoff(failures)) {
			return nil
		}
		s.log.Warn("the job queue has not started", "error", err)
	}
}
