// Package publish is the one pipeline from changes to a signed tree. The
// command line and the service share it.
//
// All work is done in steps (step.go). A step reads the ledger, signs, commits
// the new state together with the writes that it owes, and makes those writes.
// A step that changes packages leaves tasks, from which [Publisher.Finish]
// brings the top-level repo, the catalog and the indexes up to date. So
// whatever a crash interrupts, the ledger says what remains.
package publish

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Options are a publisher's surroundings. Each may be left out.
type Options struct {
	// Actor is who the journal says made the changes.
	Actor string
	Now   func() time.Time
	// Warn takes a message for the operator.
	Warn func(message string)
	// Progress is told how far a long job has come.
	Progress func(job string, done, total int)
	// Store stands in for the config's.
	Store store.Store
}

// Publisher is an open repo. It is safe for concurrent use.
type Publisher struct {
	config  config.Config
	options Options
	ledger  *ledger.Ledger
	store   store.Store
	secrets *keyring.Online
	spool   spool
	patches patchCache
	graph   graphCache

	// turn admits one operation of this process at a time.
	turn   chan struct{}
	warnMu sync.Mutex
}

// Open opens the repo in dir.
func Open(ctx context.Context, dir string, options Options) (*Publisher, error) {
	c, err := config.Load(dir)
	if err != nil {
		return nil, err
	}
	p, err := open(ctx, c, options, false)
	if err == nil {
		if _, err = p.ledger.Channel(ctx); err != nil {
			err = errors.Join(err, p.Close())
		}
	}
	if errors.Is(err, ledger.ErrEmpty) {
		return nil, fault.Input.Errorf("%w; restore it from a backup, or rebuild it with 'tufshard recover'", err)
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

func open(ctx context.Context, c config.Config, options Options, create bool) (*Publisher, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	p := &Publisher{config: c, options: options, store: options.Store, secrets: keyring.NewOnline(c), turn: make(chan struct{}, 1)}
	var err error
	if p.store == nil {
		if p.store, err = c.OpenStore(ctx); err != nil {
			return nil, err
		}
	}
	if p.ledger, err = ledger.Open(ctx, c.Path(c.Ledger), create); err != nil {
		return nil, err
	}
	if p.spool, err = newSpool(p); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Close releases the ledger.
func (p *Publisher) Close() error { return p.ledger.Close() }

// Config returns the repo's settings.
func (p *Publisher) Config() config.Config { return p.config }

// exclusively makes the publishers of one host take turns. Safety does not rest
// on it but on the ledger's revision; it spares them from undoing each other's plans.
func (p *Publisher) exclusively(ctx context.Context, operation func() error) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.ledger.Shared() {
		return operation()
	}
	lock := flock.New(p.config.Path(p.config.Ledger) + ".lock")
	defer lock.Close()
	waiting := time.AfterFunc(3*time.Second, func() { p.warnf("waiting for another publisher to finish") })
	_, err := lock.TryLockContext(ctx, 10*time.Millisecond)
	waiting.Stop()
	if err != nil {
		return fmt.Errorf("locking the ledger: %w", err)
	}
	return operation()
}

func (p *Publisher) warnf(format string, args ...any) {
	if p.options.Warn != nil {
		p.warnMu.Lock()
		defer p.warnMu.Unlock()
		p.options.Warn(fmt.Sprintf(format, args...))
	}
}

func (p *Publisher) progress(job string, done, total int) {
	if p.options.Progress != nil {
		p.options.Progress(job, done, total)
	}
}

// Finish does all the work that earlier steps have left, in the order that
// keeps the tree valid throughout.
func (p *Publisher) Finish(ctx context.Context) error {
	return p.exclusively(ctx, func() error { return p.finish(ctx) })
}

func (p *Publisher) finish(ctx context.Context) error {
	for _, phase := range []func(context.Context) error{p.applyPatches, p.updateTop, p.updateIndexes, p.updateHints, p.updateRepodata} {
		if err := phase(ctx); err != nil {
			return err
		}
	}
	return nil
}

// unfinished reports whether a change of packages has yet to reach every file.
func (p *Publisher) unfinished(ctx context.Context) (bool, error) {
	s, err := p.reader(ctx)
	if err != nil || s.unwritten != nil {
		return true, err
	}
	for _, kind := range []ledger.TaskKind{ledger.UpdateIndexes, ledger.WriteHints} {
		if tasks, err := p.ledger.Tasks(ctx, kind, 1); err != nil || len(tasks) > 0 {
			return true, err
		}
	}
	for subdir, index := range s.channel.Subdirs {
		if state, err := p.ledger.Repodata(ctx, subdir); err != nil || p.config.RepodataJSON && !state.Written.Equal(index.CreatedAt) {
			return true, err
		}
	}
	return false, nil
}

// finishIfAble is finish for a host that may hold only the freshness secret.
func (p *Publisher) finishIfAble(ctx context.Context) error {
	err := p.finish(ctx)
	if errors.Is(err, keyring.ErrMissing) {
		p.warnf("other work is left unfinished: %v", err)
		return nil
	}
	return err
}
