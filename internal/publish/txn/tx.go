// Package txn is the transaction in which every job of a publisher signs. Begin
// at [Publisher.Run].
//
// A [Tx] reads the ledger, signs ([Repo]), commits the new state together with the
// writes that it owes, and makes those writes (flush.go). What must follow, it
// leaves as tasks for a later one. So whatever a crash interrupts, the ledger says
// what remains. The store is read through [Tree], which does not trust it, and
// nothing is signed while it is ahead of the ledger (ahead.go).
package txn

import (
	"bytes"
	"context"
	"encoding/json/v2"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Phase is a write's place in the order of invariant 3. The values are stored.
type Phase int

// The phases, in their order.
const (
	PhaseArchives Phase = iota
	// PhaseContent is for files under their hash: shards, anchors, copies of indexes.
	PhaseContent
	// PhaseRoles is for targets, bins and a repo's first root.
	PhaseRoles
	PhaseSnapshots
	PhaseTimestamps
	// PhaseRoots follows the roles, which the old keys have signed as well.
	PhaseRoots
	PhaseBundles
	PhaseIndexes
	phaseCount
)

// Mode is how a transaction treats the store.
type Mode int

// The modes.
const (
	// Normal refuses to sign when the tree is ahead of the ledger.
	Normal Mode = iota
	// Rehearsal decides everything, and signs and writes nothing.
	Rehearsal
	// Overruling signs from the ledger whatever the tree holds, and overwrites it.
	Overruling
)

// Tx is one attempt at one commit. A job reads through it, and records in it
// all that is to change; nothing does until the commit.
type Tx struct {
	*Publisher
	Mode Mode
	Now  time.Time
	// Channel may be changed, and is committed.
	Channel *ledger.Channel
	Tree    Tree

	mu sync.Mutex
	// Commit is what has been recorded so far. Goroutines change it through Record.
	Commit ledger.Commit
}

// Run runs plan against the current ledger and carries out what it recorded.
// If another publisher gets in between, plan runs again from the start.
func (p *Publisher) Run(ctx context.Context, m Mode, plan func(*Tx) error) error {
	for attempt := 1; ; attempt++ {
		err := p.attempt(ctx, m, plan)
		if !errors.Is(err, ledger.ErrStale) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(rand.N(time.Duration(min(attempt, 50)) * 5 * time.Millisecond)):
		}
	}
}

// RunAlone is Run in a turn of its own, after which other publishers can have theirs.
func (p *Publisher) RunAlone(ctx context.Context, m Mode, plan func(*Tx) error) error {
	return p.Exclusively(ctx, func() error { return p.Run(ctx, m, plan) })
}

func (p *Publisher) attempt(ctx context.Context, m Mode, plan func(*Tx) error) error {
	channel, err := p.currentChannel(ctx)
	if err != nil {
		return err
	}
	tx := p.Begin(m, channel)
	if err := tx.FinishEarlierWrites(ctx); err != nil {
		return err
	}
	before, err := json.Marshal(channel, json.Deterministic(true))
	if err != nil {
		return err
	}
	err = plan(tx)
	// Invariant 5: unchanged input writes nothing, not even to the ledger.
	if err == nil && m == Normal && p.Ledger.InBucket() && !p.comparedWithTree.Load() && !tx.hasWork(before) {
		// Anyone who can write to its bucket can put a ledger back, and "nothing to do" is then no answer.
		err = tx.CheckTree(ctx)
		p.comparedWithTree.Store(err == nil)
	}
	if err == nil && (m == Rehearsal || !tx.hasWork(before)) {
		return nil
	}
	if err == nil {
		err = tx.CheckTree(ctx)
	}
	if err != nil {
		return tx.UnlessOvertaken(ctx, err)
	}
	return tx.CarryOut(ctx)
}

func (p *Publisher) currentChannel(ctx context.Context) (*ledger.Channel, error) {
	if err := p.Ledger.Refresh(ctx); err != nil {
		return nil, err
	}
	return p.Ledger.Channel(ctx)
}

// Begin begins a transaction that its caller must carry out or drop, with none of Run's checks.
func (p *Publisher) Begin(m Mode, channel *ledger.Channel) *Tx {
	return &Tx{Publisher: p, Mode: m, Now: p.Clock().UTC(), Channel: channel, Tree: Tree{p: p}, Commit: ledger.Commit{
		Channel: channel, Tasks: map[ledger.TaskKind][]ledger.Item{}, Changed: map[string][]string{}, OddFiles: map[ledger.FileKey]string{},
	}}
}

// CarryOut commits, and makes the writes.
//
// Invariant 2: the ledger commits the new versions together with the bytes that
// it owes the store, and only then is the store written. After a crash,
// FinishEarlierWrites writes those same bytes.
func (tx *Tx) CarryOut(ctx context.Context) error {
	if buckets := BucketsOf(tx.Config); buckets != tx.Channel.TriedBucket {
		if err := TryBuckets(ctx, tx.Config, tx.Store); err != nil {
			return err
		}
		tx.Channel.TriedBucket = buckets
	}
	if err := tx.checkNoneBeingDeleted(ctx); err != nil {
		return tx.UnlessOvertaken(ctx, err)
	}
	if err := tx.Ledger.Commit(ctx, &tx.Commit); err != nil {
		return err
	}
	tx.Graph.Remember(tx.Commit.Repos)
	return tx.Flush(ctx, &tx.Commit.Pending)
}

func (tx *Tx) hasWork(channelBefore []byte) bool {
	c := &tx.Commit
	after, err := json.Marshal(tx.Channel, json.Deterministic(true))
	return err != nil || !bytes.Equal(after, channelBefore) || !c.Pending.Empty() ||
		len(c.Repos)+len(c.Bins)+len(c.Tasks)+len(c.DoneTasks)+len(c.Retired)+len(c.Collected)+len(c.Journal)+len(c.Settled) > 0
}

// Record changes the commit, for callers that run in parallel.
func (tx *Tx) Record(change func(*ledger.Commit)) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	change(&tx.Commit)
}

// Write owes the store a file.
func (tx *Tx) Write(at Phase, path string, data []byte) {
	tx.Record(func(c *ledger.Commit) {
		c.Pending.Writes = append(c.Pending.Writes, ledger.Write{Phase: int(at), Path: path, Data: data, Replace: !layout.Immutable(path)})
	})
}

// Retire notes that files are superseded. gc checks again before it deletes them.
func (tx *Tx) Retire(repo layout.Repo, paths ...string) {
	tx.Record(func(c *ledger.Commit) {
		for _, path := range paths {
			c.Retired = append(c.Retired, ledger.Retired{Path: path, Repo: repo, At: tx.Now})
		}
	})
}

// Leave passes work on to a later transaction.
func (tx *Tx) Leave(kind ledger.TaskKind, item ledger.Item) {
	tx.Record(func(c *ledger.Commit) { c.Tasks[kind] = append(c.Tasks[kind], item) })
}

// TakeTasks returns the items of the oldest tasks, which this transaction must do.
// It stops once it has enough items, and then reports that there may be more.
func (tx *Tx) TakeTasks(ctx context.Context, kind ledger.TaskKind, enough int) (items []ledger.Item, more bool, err error) {
	tasks, err := tx.Ledger.Tasks(ctx, kind, enough)
	for _, task := range tasks {
		if len(items) < enough {
			items, tx.Commit.DoneTasks = append(items, task.Items...), append(tx.Commit.DoneTasks, task.ID)
		}
	}
	return items, len(items) >= enough, err
}

// EachRepo visits repos in parallel. row is nil for one that the ledger lacks.
func (tx *Tx) EachRepo(ctx context.Context, paths []layout.Repo, visit func(path layout.Repo, row *ledger.Repo) error) error {
	rows, err := tx.Ledger.Repos(ctx, paths...)
	if err != nil {
		return err
	}
	workers := Workers()
	if _, inBucket := tx.Store.(store.Bucket); inBucket {
		workers *= 4 // they mostly wait
	}
	return parallel.Each(ctx, workers, paths, func(_ context.Context, _ int, path layout.Repo) error { return visit(path, rows[path]) })
}

// Journal adds a line to the record of who changed what.
func (tx *Tx) Journal(action, detail string, edits ...ledger.Edit) {
	tx.Record(func(c *ledger.Commit) {
		c.Journal = append(c.Journal, ledger.Entry{Time: tx.Now, Actor: tx.options.Actor, Action: action, Detail: detail, Edits: edits})
	})
}

// WorkOff does the tasks of a kind, a page to each transaction, until none is left.
func (p *Publisher) WorkOff(ctx context.Context, kind ledger.TaskKind, do func(*Tx, []ledger.Item) error) (err error) {
	for more := true; more && err == nil; {
		err = p.Run(ctx, Normal, func(tx *Tx) (err error) {
			var items []ledger.Item
			if items, more, err = tx.TakeTasks(ctx, kind, ledger.RepoPage); err != nil || len(items) == 0 {
				return err
			}
			return do(tx, items)
		})
	}
	return err
}

// Read returns a transaction that only reads, and that sees the files of a commit
// which another publisher is still writing.
func (p *Publisher) Read(ctx context.Context) (*Tx, error) {
	channel, err := p.currentChannel(ctx)
	if err != nil {
		return nil, err
	}
	tx := p.Begin(Rehearsal, channel)
	return tx, tx.FinishEarlierWrites(ctx)
}

// ModeFor is Rehearsal for a dry run, and otherwise Normal.
func ModeFor(dryRun bool) Mode {
	if dryRun {
		return Rehearsal
	}
	return Normal
}

// AllTasks is no limit on the tasks that a transaction takes.
const AllTasks = math.MaxInt32
