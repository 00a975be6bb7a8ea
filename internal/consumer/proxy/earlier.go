package proxy

import (
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Limits on the indexes that are read before anything is verified.
const (
	maxEarlyIndex   = 16 << 20
	maxEarlyIndexes = 16
)

// earlierIndex is what the signed index is made from. It counts only if the result has the signed digest.
type earlierIndex struct {
	*shard.Index
	// noted says that the cache has it.
	noted bool
}

// earlierIndexes has those that are being loaded, by subdir, and nil for those that were taken.
type earlierIndexes struct {
	mu      sync.Mutex
	loading map[string]func() earlierIndex
}

func noteOf(subdir string) string { return "proxy-" + subdir + ".msgpack.zst" }

// expectIndex starts on the first index of a subdir, beside the chain that leads to its digest.
func (p *Proxy) expectIndex(subdir string) {
	if subdir != layout.Noarch {
		p.platform.Store(&subdir)
	}
	p.earlier.mu.Lock()
	defer p.earlier.mu.Unlock()
	if _, begun := p.earlier.loading[subdir]; begun || len(p.earlier.loading) >= maxEarlyIndexes || p.options.Channel.Offline {
		return
	}
	load := sync.OnceValue(func() earlierIndex {
		if kept := p.notedIndex(subdir); kept.noted {
			return kept
		}
		return p.stockIndex(subdir)
	})
	p.earlier.loading[subdir] = load
	go load()
}

// takeEarlier returns the index that this proxy or an earlier one saw last, or else the stock one, if any.
func (s *subdirState) takeEarlier() earlierIndex {
	p := s.proxy
	p.earlier.mu.Lock()
	load := p.earlier.loading[s.subdir]
	p.earlier.loading[s.subdir] = nil
	p.earlier.mu.Unlock()
	switch {
	case s.contents != nil:
		return earlierIndex{&s.signed, true}
	case load != nil:
		return load()
	}
	return p.notedIndex(s.subdir)
}

func (p *Proxy) notedIndex(subdir string) earlierIndex {
	if kept, err := shard.DecodeIndex(p.channel.Note(noteOf(subdir))); err == nil {
		return earlierIndex{&kept, true}
	}
	return earlierIndex{}
}

// stockIndex reads the unsigned copy, whose path is known from the start.
func (p *Proxy) stockIndex(subdir string) earlierIndex {
	site := p.channel.Sites().First()
	site.Prepare()
	response, err := site.Get(p.ctx, transport.Request{Path: layout.Index(subdir), Limit: maxEarlyIndex})
	if err == nil {
		_, err = zst.Decompress(response.Body, maxEarlyIndex)
	}
	if err == nil {
		if stock, err := shard.DecodeIndex(response.Body); err == nil {
			return earlierIndex{Index: &stock}
		}
	}
	return earlierIndex{}
}
