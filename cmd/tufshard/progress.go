package main

import (
	"cmp"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// newBar returns a progress bar that shows only on a terminal. A total of -1 is unknown.
func newBar(label string, total int64, options ...progressbar.Option) *progressbar.ProgressBar {
	return progressbar.NewOptions64(cmp.Or(total, 1), append([]progressbar.Option{
		progressbar.OptionSetDescription(text.Line(label)),
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetVisibility(isTerminal(os.Stderr)),
		progressbar.OptionThrottle(100 * time.Millisecond),
		progressbar.OptionShowCount(),
		progressbar.OptionClearOnFinish(),
	}, options...)...)
}

// progressBars shows one job at a time.
type progressBars struct {
	mu  sync.Mutex
	job string
	bar *progressbar.ProgressBar
}

func (p *progressBars) show(job string, done, total int) {
	if done >= total {
		p.clear()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar == nil || p.job != job {
		p.job, p.bar = job, newBar(job, int64(total))
	}
	_ = p.bar.Set(done)
}

func (p *progressBars) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear()
		p.bar = nil
	}
}

// showTransfers shows the packages that are done and the bytes received, which move even during one long file.
func showTransfers(job string, network *transport.Client) (progress func(done, total int), stop func()) {
	bar := newBar(job, -1, progressbar.OptionShowBytes(true), progressbar.OptionSetSpinnerChangeInterval(0))
	var label atomic.Pointer[string]
	label.Store(&job)
	ticker, stopped := time.NewTicker(200*time.Millisecond), make(chan struct{})
	go func() {
		for {
			select {
			case <-ticker.C:
				_, received := network.Traffic()
				_ = bar.Set64(received)
				bar.Describe(*label.Load())
			case stopped <- struct{}{}:
				return
			}
		}
	}()
	return func(done, total int) {
			label.Store(new(fmt.Sprintf("%s, %d of %s", job, done, plural(total, "package"))))
		},
		func() {
			<-stopped
			_ = bar.Clear()
		}
}
