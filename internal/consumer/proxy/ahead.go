package proxy

// Nothing here decides an answer. It only starts early what a client is about to ask for.

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
)

// Limits on what one state fetches before a client has asked for it.
const (
	maxHintFiles   = 64
	maxEarlyNames  = 4096
	maxEarlyShards = 32 << 20
)

// earlyShards is the shards of one state that were started from hints.
type earlyShards struct {
	mu        sync.Mutex
	hintFiles int
	// expected has the packages that were asked for or hinted at, by subdir and name.
	expected map[[2]string]bool
	// unclaimed has the answers that no client has taken yet.
	unclaimed map[shardID]*lazy[resource]
	bytes     atomic.Int64
	// replaced is closed with the state's end, or work would pile up behind a mirror that stalls.
	replaced chan struct{}
}

// expectClosure starts on the shards that a client will ask for after this package's.
func (s *subdirState) expectClosure(name string) {
	platform := s.subdir
	if last := s.proxy.platform.Load(); platform == layout.Noarch && last != nil {
		platform = *last
	}
	e := &s.early
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.expected[[2]string{platform, name}] || e.hintFiles == maxHintFiles || s.proxy.options.Channel.Offline {
		return
	}
	e.hintFiles++
	e.expected[[2]string{platform, name}] = true
	go s.followHints(platform, name)
}

func (s *subdirState) followHints(platform, name string) {
	names := s.proxy.channel.Hints(s.proxy.ctx, name, platform)
	s.early.mu.Lock()
	names = slices.DeleteFunc(names, func(name string) bool {
		key := [2]string{platform, name}
		if s.early.expected[key] || len(s.early.expected) >= maxEarlyNames {
			return true
		}
		s.early.expected[key] = true
		return false
	})
	s.early.mu.Unlock()
	for _, subdir := range slices.Compact([]string{platform, layout.Noarch}) {
		if s.subdirs[subdir] == nil || len(names) == 0 {
			continue
		}
		if in, err := s.subdirs[subdir].get(s.proxy.ctx); err == nil {
			for _, name := range names {
				in.expectShard(name)
			}
		}
	}
}

func (s *subdirState) expectShard(name string) {
	s.early.mu.Lock()
	defer s.early.mu.Unlock()
	entry := repodata.Entry(s.index, name)
	id := shardID{s.subdir, entry.SHA256}
	if _, begun := s.early.unclaimed[id]; begun || entry.Gone || s.proxy.channel.Cached(entry.SHA256) {
		return
	}
	answer := newLazy(func() (resource, error) { return s.buildShard(s.proxy.ctx, entry.SHA256) })
	s.early.unclaimed[id] = answer
	go func() {
		select {
		case s.proxy.slotsAhead <- struct{}{}:
		case <-s.early.replaced:
			return
		case <-s.proxy.ctx.Done():
			return
		}
		defer func() { <-s.proxy.slotsAhead }()
		// A failure ends the work ahead, since it may have cost any number of bytes.
		if s.early.bytes.Load() < maxEarlyShards {
			found, err := answer.get(s.proxy.ctx)
			if err != nil { // a client that asks will meet the failure itself
				found.size = maxEarlyShards
			}
			s.early.bytes.Add(found.size)
		}
	}()
}

func (s *subdirState) findShard(ctx context.Context, sum [32]byte) (resource, error) {
	if name := s.names[sum]; name != "" && !s.proxy.channel.Cached(sum) {
		s.expectClosure(name)
	}
	id := shardID{s.subdir, sum}
	s.early.mu.Lock()
	answer := s.early.unclaimed[id]
	if len(s.early.unclaimed) < 2*maxEarlyNames || answer != nil {
		s.early.unclaimed[id] = nil
	}
	s.early.mu.Unlock()
	if answer != nil {
		return answer.get(ctx)
	}
	return s.buildShard(ctx, sum)
}
