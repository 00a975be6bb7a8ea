package ingest

import (
	"context"
	"runtime"
	"sync"

	"github.com/tufshard/tufshard/internal/codec/record"
)

// A job runs on any core. The commit that it returns runs on the goroutine that
// submitted it, in the order of submission, so results never depend on timing.
type job func(ctx context.Context, parser *record.Parser) commit

type commit func() error

type task struct {
	run  job
	done chan commit
}

// pipeline runs jobs ahead of their commits, within a window that bounds memory.
type pipeline struct {
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   chan task
	pending []chan commit
	workers sync.WaitGroup
	started int
}

func newPipeline(ctx context.Context) *pipeline {
	p := &pipeline{tasks: make(chan task, max(32, 2*runtime.GOMAXPROCS(0)))}
	p.ctx, p.cancel = context.WithCancel(ctx)
	p.grow(runtime.GOMAXPROCS(0))
	return p
}

// grow raises the number of workers to n.
func (p *pipeline) grow(n int) {
	for ; p.started < n; p.started++ {
		p.workers.Go(func() {
			var parser record.Parser
			for t := range p.tasks {
				if p.ctx.Err() != nil {
					t.done <- p.ctx.Err
				} else {
					t.done <- t.run(p.ctx, &parser)
				}
			}
		})
	}
}

func (p *pipeline) submit(run job) error {
	if err := p.commitUntil(cap(p.tasks) - 1); err != nil {
		return err
	}
	done := make(chan commit, 1)
	p.pending = append(p.pending, done)
	p.tasks <- task{run, done}
	return nil
}

// drain commits everything that was submitted.
func (p *pipeline) drain() error { return p.commitUntil(0) }

// discard waits for everything that was submitted, and commits none of it.
func (p *pipeline) discard() {
	for _, done := range p.pending {
		<-done
	}
	p.pending = nil
}

func (p *pipeline) commitUntil(left int) error {
	for len(p.pending) > left {
		commit := <-p.pending[0]
		p.pending = p.pending[1:]
		if err := p.ctx.Err(); err != nil {
			return err
		}
		if err := commit(); err != nil {
			return err
		}
	}
	return nil
}

func (p *pipeline) close() {
	p.cancel()
	close(p.tasks)
	p.workers.Wait()
}
