// Package jobs runs the service's background work: in goroutines on one
// machine, and through River on many.
//
// A job carries no state. The ledger says what is left to do, and a watcher
// adds a job for as long as it does. So a job that is lost costs a delay, and
// one that runs twice costs effort, and neither costs more.
package jobs

import (
	"context"
	"time"
)

// Task is a kind of job.
type Task struct {
	Name string
	// Workers is how many of its jobs one process runs at a time.
	Workers int
	// Lease is how long a job keeps other machines from running the same one.
	Lease func() time.Duration
	// Every, if set, has one process of all add the job this often.
	Every time.Duration
	// Do works on an ID. A job that could go on for ever returns after the time until, unless that is zero.
	Do func(ctx context.Context, id int64, until time.Time) error
}

// Scheduler runs the jobs of its tasks, and retries those that fail.
type Scheduler interface {
	// Add asks for jobs, unless the same are waiting or running.
	Add(ctx context.Context, task string, ids ...int64) error
	// Run works until ctx ends.
	Run(ctx context.Context) error
}

// Backoff is the wait after a number of failures in a row.
func Backoff(failures int) time.Duration {
	return min(50*time.Millisecond<<min(failures, 10), 2*time.Second)
}

// Sleep reports whether it slept to the end.
func Sleep(ctx context.Context, d time.Duration) bool { return Await(ctx, nil, d) }

// Await reports whether ctx is still alive after the signal or the limit.
func Await(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-signal:
	case <-time.After(limit):
	}
	return ctx.Err() == nil
}
