package service

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/server/static"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// channel is one repo of a service.
type channel struct {
	service *Service
	// name is empty for the channel at the root.
	name, id string
	config   config.Config
	log      *slog.Logger
	tree     http.Handler
	routes   *http.ServeMux

	// publisher and ledger are nil where only a public tree is served.
	publisher *publish.Publisher
	ledger    *ledger.Ledger
	// operator is set where no network is involved, and stands for every token.
	operator *caller

	// arrived tells this process's indexer of new work, and progressed tells
	// those who wait for a change. Both also poll, for the sake of other processes.
	arrived, progressed signal
	complaints          complaints
	// inRound is set while the indexer signs or indexes.
	inRound  atomic.Bool
	packages atomic.Pointer[counted]
}

func openChannel(ctx context.Context, s *Service, name string, settings config.Config) (*channel, error) {
	c := &channel{service: s, name: name, config: settings, log: s.options.Log}
	if name != "" {
		c.log = c.log.With("channel", name)
	}
	tree, err := settings.OpenStore(ctx)
	if err != nil {
		return nil, err
	}
	c.tree = static.Handler(tree)
	if s.options.NoUploads && !settings.Service.Private {
		return c, nil
	}
	if s.options.WrapStore != nil {
		tree = s.options.WrapStore(tree)
	}
	warn := func(message string) { c.complain(slog.LevelWarn, "warning", message) }
	if c.publisher, err = publish.Open(ctx, settings.Dir, publish.Options{Actor: "service", Store: tree, Warn: warn, Progress: c.giveWay}); err != nil {
		return nil, err
	}
	c.ledger = c.publisher.Ledger()
	state, err := c.ledger.Channel(ctx)
	if err != nil {
		return nil, errors.Join(err, c.publisher.Close())
	}
	if c.id = state.ID; !s.options.NoUploads {
		c.routes = c.newRoutes()
		s.metrics.watch(c)
	}
	return c, nil
}

// smallChannel is the most packages for which repodata.json is worth waiting for.
const smallChannel = 2000

type counted struct {
	n  int
	at time.Time
}

// isSmall may be some seconds out of date.
func (c *channel) isSmall(ctx context.Context) bool {
	last := c.packages.Load()
	if last == nil || time.Since(last.at) > 10*time.Second {
		n, err := c.ledger.Packages(ctx)
		if err != nil {
			return false
		}
		last = &counted{n, time.Now()}
		c.packages.Store(last)
	}
	return last.n <= smallChannel
}

// signal wakes every goroutine that waits for it.
type signal struct {
	mu   sync.Mutex
	wake chan struct{}
}

// next is closed by the next send. Take it before looking at what it stands for.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wake == nil {
		s.wake = make(chan struct{})
	}
	return s.wake
}

func (s *signal) send() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wake != nil {
		close(s.wake)
		s.wake = nil
	}
}

// await reports whether ctx is still alive after the signal or the limit.
func await(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-signal:
	case <-time.After(limit):
	}
	return ctx.Err() == nil
}

// complaints remembers what has been logged lately.
type complaints struct {
	mu    sync.Mutex
	since time.Time
	seen  map[string]bool
}

// complain logs a lasting problem once a minute, however often it is met.
func (c *channel) complain(level slog.Level, message, detail string) {
	// Ports and change ids do not make a problem another one.
	known, key := &c.complaints, message+strings.Join(strings.FieldsFunc(detail, unicode.IsDigit), "")
	known.mu.Lock()
	if time.Since(known.since) > time.Minute {
		known.since, known.seen = time.Now(), map[string]bool{}
	}
	repeated := known.seen[key]
	known.seen[key] = true
	known.mu.Unlock()
	if !repeated {
		c.log.Log(context.Background(), level, message, "detail", detail)
	}
}

// noteFault logs and counts the failure of background work, and returns it.
func (c *channel) noteFault(ctx context.Context, work string, err error) error {
	if err != nil && ctx.Err() == nil {
		c.service.metrics.faults.WithLabelValues(c.name, work).Inc()
		c.complain(slog.LevelError, work+" failed, and will be retried", err.Error())
	}
	return err
}
