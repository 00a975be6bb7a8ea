package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/graph"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Options are a publisher's surroundings. Each may be left out.
type Options struct {
	// Actor is who the journal says made the changes. The default is LocalActor.
	Actor string
	Now   func() time.Time
	// Warn takes a message for the operator.
	Warn func(message string)
	// Progress is told how far a long job has come.
	Progress func(job string, done, total int)
	// Store stands in for the config's.
	Store store.Store
	// AbandonUnreadable takes a ledger in a bucket that cannot be read for one that is lost.
	AbandonUnreadable bool
	// Turn is the one that it takes on a shared ledger. The default is a command's.
	Turn ledger.Turn
}

// Publisher is an open repo, which every job takes. It is safe for concurrent use.
type Publisher struct {
	Config  config.Config
	options Options
	Ledger  *ledger.Ledger
	Store   store.Store
	Secrets *keyring.Online
	Spool   Spool
	// Outbox spools what only this process is going to write. It is Spool, unless the ledger is in a bucket.
	Outbox Spool
	// Graph has what was committed since hints were last written.
	Graph            graph.Cache
	patches          patchCache
	comparedWithTree atomic.Bool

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
	p, err := OpenParts(ctx, c, options, false)
	if err == nil {
		if _, err = p.Ledger.Channel(ctx); err == nil {
			return p, nil
		}
		err = errors.Join(err, p.Close())
	}
	if errors.Is(err, ledger.ErrEmpty) {
		err = fault.Input.Errorf("%w; restore it from a backup, or rebuild it with 'tufshard recover'", err)
	}
	return nil, err
}

// OpenParts opens a repo's parts, and with create makes a ledger that is missing.
func OpenParts(ctx context.Context, c config.Config, options Options, create bool) (*Publisher, error) {
	options.Actor = cmp.Or(options.Actor, LocalActor())
	if options.Now == nil {
		options.Now = time.Now
	}
	p := &Publisher{Config: c, options: options, Store: options.Store, Secrets: keyring.NewOnline(c), turn: make(chan struct{}, 1)}
	p.patches.bySubdir = map[string]cachedPatch{}
	var err error
	if p.Store == nil {
		if p.Store, err = c.OpenStore(ctx); err != nil {
			return nil, err
		}
	}
	if p.Ledger, err = p.OpenLedger(ctx, c, create); err != nil {
		return nil, err
	}
	if err = p.openSpools(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Close releases the ledger.
func (p *Publisher) Close() error { return p.Ledger.Close() }

// Clock is the time by which roles are signed and renewed.
func (p *Publisher) Clock() time.Time { return p.options.Now() }

// Warnf tells the operator.
func (p *Publisher) Warnf(format string, args ...any) {
	if p.options.Warn != nil {
		p.warnMu.Lock()
		defer p.warnMu.Unlock()
		p.options.Warn(fmt.Sprintf(format, args...))
	}
}

// Progress says how far a job has come.
func (p *Publisher) Progress(job string, done, total int) {
	if p.options.Progress != nil {
		p.options.Progress(job, done, total)
	}
}

// InPages works through a long job a page at a time, and reports its progress.
func InPages[T any](p *Publisher, job string, items []T, size int, do func(page []T) error) error {
	done := 0
	for page := range slices.Chunk(items, size) {
		if err := do(page); err != nil {
			return err
		}
		done += len(page)
		p.Progress(job, done, len(items))
	}
	return nil
}

// Workers is how many goroutines a transaction uses. Eight keep a bucket busy even where there are few cores.
func Workers() int { return max(8, runtime.GOMAXPROCS(0)) }

// JoinSome keeps a flood of errors readable.
func JoinSome(errs []error) error {
	const shown = 20
	errs = slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return err == nil })
	if len(errs) > shown {
		errs = append(errs[:shown], fmt.Errorf("and %d more", len(errs)-shown))
	}
	return errors.Join(errs...)
}

// LocalActor is who the journal says ran a command.
func LocalActor() string {
	name := "unknown"
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	host, _ := os.Hostname()
	return name + "@" + host
}
