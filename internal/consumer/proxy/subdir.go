package proxy

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// subdirState is one subdir of a state.
type subdirState struct {
	*state
	*contents
	proxy  *Proxy
	subdir string
	// ownedFiles gives, by stem, the owner of each file that is not named after its owned package.
	ownedFiles map[string]string
	// refused gives the reason for each owned package that cannot be served.
	refused map[string]error
}

// contents is the part of a subdirState that outlives its state while nothing changes.
type contents struct {
	// basis is a hash of all that decides the subdir's files.
	basis [32]byte
	// signedUnder is the keys of the state that it came from.
	signedUnder [32]byte
	// signed is the catalog's index, and index is what clients get.
	signed, index shard.Index
	indexFile     []byte
	names         map[[32]byte]string
}

func (p *Proxy) openSubdir(parent *state, subdir string) (*subdirState, error) {
	signed, err := parent.catalog.Signed(subdir)
	if err != nil {
		return nil, err
	}
	s := &subdirState{state: parent, contents: p.history.latest(subdir), proxy: p, subdir: subdir, ownedFiles: map[string]string{}, refused: map[string]error{}}
	owned, err := s.readOwnedShards(p.ctx)
	if err != nil {
		return nil, err
	}
	basis := sha256.Sum256(fmt.Appendf(nil, "%q %x %q %v", signed.Digest, parent.keys, s.baseURL(), owned))
	if s.contents != nil && s.basis == basis {
		return s, nil
	}
	if s.contents, err = s.update(basis, owned); err != nil {
		return nil, err
	}
	p.history.advance(subdir, s.contents, p.now())
	return s, nil
}

// baseURL is where clients are told that the archives are. Empty means beside the index.
func (s *subdirState) baseURL() string {
	if !s.proxy.options.KeepBaseURL {
		return ""
	}
	return layout.ArchiveBaseURL(s.view.Description.BaseURL, s.subdir)
}

func (s *subdirState) update(basis [32]byte, owned []shard.Entry) (_ *contents, err error) {
	p := s.proxy
	last := s.takeEarlier()
	c := &contents{basis: basis, signedUnder: s.keys}
	if c.signed, err = s.catalog.Index(p.ctx, s.subdir, last.Index); err != nil {
		return nil, err
	}
	c.index = c.signed.Apply(shard.Index{Shards: owned}) // the catalog's keys are online, and the owners' are not
	c.index.Info = shard.Info{Subdir: s.subdir, BaseURL: s.baseURL(), ShardsBaseURL: "./shards/", CreatedAt: c.signed.Info.CreatedAt, Extra: p.safeInfo(c.signed.Info.Extra)}
	served := c.index.Marshal()
	c.indexFile = zst.Compress(served)
	if !last.noted || !slices.Equal(last.Shards, c.signed.Shards) || last.Info.CreatedAt != c.signed.Info.CreatedAt {
		note := c.indexFile
		if signed := c.signed.Marshal(); !bytes.Equal(signed, served) {
			note = zst.Compress(signed)
		}
		p.channel.KeepNote(noteOf(s.subdir), note)
	}
	c.names = make(map[[32]byte]string, len(c.index.Shards))
	for _, entry := range c.index.Shards {
		// A catalog could give an owned package's hash to another name as well.
		if other, twice := c.names[entry.SHA256]; !twice || !s.view.IsOwned(other) {
			c.names[entry.SHA256] = entry.Name
		}
	}
	return c, nil
}

// safeInfo keeps only the members of info that are known to send a client nowhere else.
func (p *Proxy) safeInfo(extra []byte) []byte {
	var members map[string]jsontext.Value
	if json.Unmarshal(extra, &members) != nil {
		return nil
	}
	if members["channel_relations"] != nil {
		p.notifyOnce("the channel's channel_relations are left out, since they lead to unverified channels; list those in the client if you need them")
	}
	maps.DeleteFunc(members, func(key string, _ jsontext.Value) bool {
		return key != "repodata_revisions" && key != "platform" && key != "arch"
	})
	kept, _ := json.Marshal(members)
	return kept
}

func (s *subdirState) findIndex(context.Context) (resource, error) { return inMemory(s.indexFile), nil }

func inMemory(file []byte) resource {
	return resource{tag: digest.Hex(file), size: int64(len(file)), open: func(context.Context) (*io.SectionReader, func(), error) {
		return io.NewSectionReader(bytes.NewReader(file), 0, int64(len(file))), func() {}, nil
	}}
}

// records returns a name's current shard as it is signed, which is empty if there is none.
func (s *subdirState) records(ctx context.Context, name string) (records shard.Shard, err error) {
	if entry := repodata.Entry(s.index, name); !entry.Gone {
		records, _, err = s.read(ctx, entry)
	}
	return records, err
}

func (s *subdirState) read(ctx context.Context, entry shard.Entry) (shard.Shard, []byte, error) {
	if err := s.refused[entry.Name]; err != nil {
		return shard.Shard{}, nil, err
	}
	records, file, err := s.catalog.Shard(ctx, s.subdir, entry)
	if err == nil {
		s.proxy.history.noteStrays(entry, records)
	}
	return records, file, err
}
