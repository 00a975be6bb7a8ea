package jobs

import (
	"context"
	"sync"
	"time"
)

// backlog is how many jobs of a task may wait. The watcher adds the others later.
const backlog = 1024

type key struct {
	task string
	id   int64
}

type local struct {
	tasks  []Task
	queues map[string]chan int64

	mu sync.Mutex
	// failures has an entry for each job that waits, runs or rests after a failure.
	failures map[key]int
}

// Local returns a scheduler for one process.
func Local(tasks []Task) Scheduler {
	l := &local{tasks: tasks, queues: map[string]chan int64{}, failures: map[key]int{}}
	for _, task := range tasks {
		l.queues[task.Name] = make(chan int64, backlog)
	}
	return l
}

func (l *local) Add(_ context.Context, task string, ids ...int64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range ids {
		if _, known := l.failures[key{task, id}]; !known {
			l.push(key{task, id}, 0)
		}
	}
	return nil
}

func (l *local) push(job key, failures int) {
	select {
	case l.queues[job.task] <- job.id:
		l.failures[job] = failures
	default:
		delete(l.failures, job)
	}
}

func (l *local) Run(ctx context.Context) error {
	var running sync.WaitGroup
	for _, task := range l.tasks {
		for range task.Workers {
			running.Go(func() { l.work(ctx, task) })
		}
		if task.Every > 0 {
			running.Go(func() {
				for more := true; more; more = Sleep(ctx, task.Every) {
					_ = l.Add(ctx, task.Name, 0)
				}
			})
		}
	}
	running.Wait()
	return nil
}

func (l *local) work(ctx context.Context, task Task) {
	for {
		select {
		case <-ctx.Done():
			return
		case id := <-l.queues[task.Name]:
			l.finish(key{task.Name, id}, task.Do(ctx, id, time.Time{}))
		}
	}
}

func (l *local) finish(job key, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		delete(l.failures, job)
		return
	}
	failures := l.failures[job] + 1
	time.AfterFunc(Backoff(failures), func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.push(job, failures)
	})
}
