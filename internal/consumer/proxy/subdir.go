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
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// subdirState is one subdir of a state.
type subdirState struct {
	*state
	*contents
	proxy  *Proxy
	subdir string
	// ownedFiles gives, by stem, the owner of each file that is not named after its owned package.
	ownedFiles *lazy[map[string]string]
}

// contents is the part of a subdirState that outlives its state while nothing changes.
type contents struct {
	// basis is a hash of all that decides the subdir's files.
	basis [32]byte
	// signed is the catalog's index, and index is what clients get.
	signed, index shard.Index
	indexFile     []byte
	names         map[[32]byte]string
}

func (p *Proxy) openSubdir(parent *state, subdir string) (*subdirState, error) {
	basis, err := parent.basisOf(subdir)
	if err != nil {
		return nil, err
	}
	s := &subdirState{state: parent, contents: p.history.latest(subdir), proxy: p, subdir: subdir}
	s.ownedFiles = newLazy(s.readOwnedFiles)
	if s.contents != nil && s.basis == basis {
		return s, nil
	}
	if s.contents, err = s.update(basis); err != nil {
		return nil, err
	}
	p.history.advance(subdir, s.contents, p.now())
	return s, nil
}

func (s *state) basisOf(subdir string) ([32]byte, error) {
	signed, err := s.catalog.Signed(subdir)
	text := fmt.Appendf(nil, "%q %q", signed.Digest, s.view.Owned())
	for _, repo := range s.owned {
		entry, err := channel.EntryOf(repo, subdir)
		if err != nil {
			return [32]byte{}, err
		}
		text = append(text, entry.SHA256[:]...)
	}
	return sha256.Sum256(text), err
}

// update starts from the index that this proxy, or an earlier one, saw last.
func (s *subdirState) update(basis [32]byte) (_ *contents, err error) {
	p, note := s.proxy, "proxy-"+s.subdir+".msgpack.zst"
	var last *shard.Index
	if s.contents != nil {
		last = &s.signed
	} else if kept, err := shard.DecodeIndex(p.channel.Note(note)); err == nil {
		last = &kept
	}
	c := &contents{basis: basis, names: map[[32]byte]string{}}
	if c.signed, err = s.catalog.Index(p.ctx, s.subdir, last); err != nil {
		return nil, err
	}
	if last == nil || !slices.Equal(last.Shards, c.signed.Shards) || last.Info.CreatedAt != c.signed.Info.CreatedAt {
		p.channel.KeepNote(note, zst.CompressTightly(c.signed.Marshal()))
	}
	if c.index, err = s.catalog.Effective(c.signed, s.owned); err != nil {
		return nil, err
	}
	c.index.Info = shard.Info{Subdir: s.subdir, ShardsBaseURL: "./shards/", CreatedAt: c.signed.Info.CreatedAt, Extra: p.safeInfo(c.signed.Info.Extra)}
	c.indexFile = zst.CompressTightly(c.index.Marshal())
	for _, entry := range c.index.Shards {
		// A catalog could give an owned package's hash to another name as well.
		if !s.view.IsOwned(c.names[entry.SHA256]) {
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
	records, file, err := s.catalog.Shard(ctx, s.subdir, entry)
	if err == nil {
		s.proxy.history.noteStrays(entry, records)
	}
	return records, file, err
}
