package publish

import (
	"bytes"
	"context"
	"encoding/json/v2"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// stage is a write's place in the order of invariant 3. The values are stored.
type stage int

const (
	stageArchives stage = iota
	// stageContent is for files under their hash: shards, anchors, copies of indexes.
	stageContent
	// stageRoles is for targets, bins and a repo's first root.
	stageRoles
	stageSnapshots
	stageTimestamps
	// stageRoots follows the roles, which the old keys have signed as well.
	stageRoots
	stageBundles
	stageIndexes
	stageCount
)

// mode is how a step treats the store.
type mode int

const (
	// normal refuses to sign when the tree is ahead of the ledger.
	normal mode = iota
	// rehearsal decides everything, and signs and writes nothing.
	rehearsal
	// overruling signs from the ledger whatever the tree holds, and overwrites it.
	overruling
)

// step is one attempt at one commit.
type step struct {
	*Publisher
	mode mode
	now  time.Time
	// channel may be changed, and is committed.
	channel *ledger.Channel
	// unwritten holds the pending files that a rehearsal cannot put in the store.
	unwritten map[string][]byte

	mu     sync.Mutex
	commit ledger.Commit
}

// step runs plan against the current ledger and carries out what it recorded.
// If another publisher gets in between, plan runs again from the start.
func (p *Publisher) step(ctx context.Context, m mode, plan func(*step) error) error {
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

func (p *Publisher) attempt(ctx context.Context, m mode, plan func(*step) error) error {
	channel, err := p.ledger.Channel(ctx)
	if err != nil {
		return err
	}
	s := p.newStep(m, channel)
	if err := s.finishEarlierWrites(ctx); err != nil {
		return err
	}
	before, err := json.Marshal(channel, json.Deterministic(true))
	if err != nil {
		return err
	}
	err = plan(s)
	if err == nil && (m == rehearsal || !s.hasWork(before)) {
		return nil
	}
	if err == nil {
		err = s.checkTree(ctx)
	}
	if err != nil {
		return s.unlessOvertaken(ctx, err)
	}
	return s.carryOut(ctx)
}

func (p *Publisher) newStep(m mode, channel *ledger.Channel) *step {
	return &step{Publisher: p, mode: m, now: p.options.Now().UTC(), channel: channel, commit: ledger.Commit{
		Channel: channel, Tasks: map[ledger.TaskKind][]ledger.Item{}, Changed: map[string][]string{}, OddFiles: map[ledger.FileKey]string{},
	}}
}

func (s *step) carryOut(ctx context.Context) error {
	if err := s.ledger.Commit(ctx, &s.commit); err != nil {
		return err
	}
	s.graph.remember(s.commit.Repos)
	return s.flush(ctx, &s.commit.Pending)
}

func (s *step) hasWork(channelBefore []byte) bool {
	c := &s.commit
	after, err := json.Marshal(s.channel, json.Deterministic(true))
	return err != nil || !bytes.Equal(after, channelBefore) || !c.Pending.Empty() || c.Also != nil ||
		len(c.Repos)+len(c.Bins)+len(c.Tasks)+len(c.DoneTasks)+len(c.Retired)+len(c.Collected)+len(c.Journal)+len(c.Settled) > 0
}

// record changes the commit, for callers that run in parallel.
func (s *step) record(change func(*ledger.Commit)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.commit)
}

// write owes the store a file.
func (s *step) write(at stage, path string, data []byte) {
	s.record(func(c *ledger.Commit) {
		c.Pending.Writes = append(c.Pending.Writes, ledger.Write{Stage: int(at), Path: path, Data: data, Replace: !layout.Immutable(path)})
	})
}

// retire notes that files are superseded. gc checks again before it deletes them.
func (s *step) retire(repo layout.Repo, paths ...string) {
	s.record(func(c *ledger.Commit) {
		for _, path := range paths {
			c.Retired = append(c.Retired, ledger.Retired{Path: path, Repo: repo, At: s.now})
		}
	})
}

// leave passes work on to a later step.
func (s *step) leave(kind ledger.TaskKind, item ledger.Item) {
	s.record(func(c *ledger.Commit) { c.Tasks[kind] = append(c.Tasks[kind], item) })
}

// takeTasks returns the items of up to limit tasks, which this step must do.
func (s *step) takeTasks(ctx context.Context, kind ledger.TaskKind, limit int) ([]ledger.Item, error) {
	tasks, err := s.ledger.Tasks(ctx, kind, limit)
	var items []ledger.Item
	for _, task := range tasks {
		items = append(items, task.Items...)
		s.commit.DoneTasks = append(s.commit.DoneTasks, task.ID)
	}
	return items, err
}

func (s *step) journal(action, detail string) {
	s.record(func(c *ledger.Commit) {
		c.Journal = append(c.Journal, ledger.Entry{Time: s.now, Actor: s.options.Actor, Action: action, Detail: detail})
	})
}
