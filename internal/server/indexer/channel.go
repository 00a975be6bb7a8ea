package indexer

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Channel is what a process's indexer shares with those who take requests for it.
type Channel struct {
	// Name is empty for the channel at the root.
	Name, ID string
	Config   config.Config
	Log      *slog.Logger
	Metrics  *Metrics

	// Publisher and Ledger are nil until Open, which a public tree can do without.
	Publisher *txn.Publisher
	Ledger    *ledger.Ledger

	// Arrived tells this process's indexer of new work, and Progressed tells
	// those who wait for a change. Both also poll, for the sake of other processes.
	Arrived, Progressed signal
	complaints          complaints
	packages            atomic.Pointer[counted]
}

// Open opens the repo, which publishes to tree.
func (c *Channel) Open(ctx context.Context, tree store.Store) (err error) {
	warn := func(message string) { c.Complain(slog.LevelWarn, "warning", message) }
	if c.Publisher, err = txn.Open(ctx, c.Config.Dir, txn.Options{Actor: "service", Store: tree, Warn: warn, Turn: ledger.ServiceTurn}); err != nil {
		return err
	}
	c.Ledger = c.Publisher.Ledger
	state, err := c.Ledger.Channel(ctx)
	if err != nil {
		return errors.Join(err, c.Publisher.Close())
	}
	c.ID = state.ID
	return nil
}

// smallChannel is the most packages for which repodata.json is worth waiting for.
const smallChannel = 2000

type counted struct {
	n  int
	at time.Time
}

// IsSmall reports whether repodata.json is worth waiting for. It may be some seconds out of date.
func (c *Channel) IsSmall(ctx context.Context) bool {
	last := c.packages.Load()
	if last == nil || time.Since(last.at) > 10*time.Second {
		n, err := c.Ledger.Packages(ctx)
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

// Next is closed by the next Send. Take it before looking at what it stands for.
func (s *signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wake == nil {
		s.wake = make(chan struct{})
	}
	return s.wake
}

// Send wakes those who have taken Next.
func (s *signal) Send() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wake != nil {
		close(s.wake)
		s.wake = nil
	}
}

// complaints remembers what has been logged lately.
type complaints struct {
	mu    sync.Mutex
	since time.Time
	seen  map[string]bool
}

// Complain logs a lasting problem once a minute, however often it is met.
func (c *Channel) Complain(level slog.Level, message, detail string) {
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
		c.Log.Log(context.Background(), level, message, "detail", detail)
	}
}

// noteFault logs and counts the failure of background work, and returns it.
func (c *Channel) noteFault(ctx context.Context, work string, err error) error {
	if err != nil && ctx.Err() == nil {
		c.Metrics.faults.WithLabelValues(c.Name, work).Inc()
		c.Complain(slog.LevelError, work+" failed, and will be retried", err.Error())
	}
	return err
}

// PollChange is how soon a waiting goroutine learns what another process has done.
const PollChange = 250 * time.Millisecond

// ChangeOf is a change as the API and the events show it.
func ChangeOf(stored ledger.Change) api.Change {
	outcome := queue.OutcomeOf(stored)
	change := api.Change{
		ID: stored.ID, State: string(stored.State), Kind: stored.Kind, Package: stored.Name, Actor: stored.Actor, Stage: stored.Stage,
		Accepted: stored.Accepted.UTC().Truncate(time.Millisecond), Parsed: stored.EditSize > 0 || !stored.Waiting() || stored.Name == "",
		Error: outcome.Error, ExitCode: outcome.Fault, Result: api.Result(outcome.Report),
	}
	if stored.State != ledger.Signed {
		change.Finished = stored.Finished.UTC().Truncate(time.Millisecond)
	}
	return change
}

// NoteSettled logs and counts a change that has been signed or refused.
func (c *Channel) NoteSettled(change ledger.Change) {
	c.Metrics.changes.WithLabelValues(c.Name, string(change.State)).Inc()
	if change.State == ledger.Failed {
		c.Log.Warn("refused", "change", change.ID, "package", change.Name, "actor", change.Actor, "reason", queue.OutcomeOf(change).Error)
	}
}
