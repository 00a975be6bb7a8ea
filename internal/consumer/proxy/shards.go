package proxy

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxUnlisted limits a shard that no known index lists. conda reads none that is larger.
const maxUnlisted = 16 << 20

func (s *subdirState) buildShard(ctx context.Context, sum [32]byte) (resource, error) {
	entry := shard.Entry{Name: s.names[sum], SHA256: sum}
	// An owned package's earlier shard may date from when the catalog spoke for it.
	if name := s.proxy.history.formerName(shardID{s.subdir, sum}, s.keys, s.proxy.now()); entry.Name == "" && !s.view.IsOwned(name) {
		entry.Name = name
	}
	read := s.read
	if entry.Name == "" {
		read = s.readUnlisted
	}
	records, file, err := read(ctx, entry)
	if err != nil {
		return resource{}, err
	}
	if entry.Name == "" {
		entry.Name = records.Records[0].Name()
	}
	if records, err = s.makeSafe(ctx, entry.Name, records); err != nil {
		return resource{}, err
	}
	// The signed file goes out only if it holds nothing but what was checked: a client may read members that the decoder passes over.
	rebuilt := records.Marshal()
	plain, err := zst.Decompress(file, int64(len(rebuilt)))
	unchanged := err == nil && bytes.Equal(plain, rebuilt)
	if !unchanged {
		file = zst.Compress(rebuilt)
	}
	found := inMemory(file)
	found.immutable = unchanged
	return found, nil
}

// readUnlisted reads a shard of an index that this proxy did not serve. A hash
// that a client names proves nothing, so each record must still be signed.
func (s *subdirState) readUnlisted(ctx context.Context, entry shard.Entry) (shard.Shard, []byte, error) {
	old, file, err := s.fetchUnlisted(ctx, entry.SHA256)
	if err == nil {
		err = s.checkStillSigned(ctx, old)
	}
	if err != nil {
		return shard.Shard{}, nil, fmt.Errorf("the signed index does not list this shard; clear the client's index cache: %w", err)
	}
	return old, file, nil
}

func (s *subdirState) fetchUnlisted(ctx context.Context, sum [32]byte) (shard.Shard, []byte, error) {
	if s.proxy.options.Channel.Offline {
		return shard.Shard{}, nil, errors.New("it cannot be checked offline")
	}
	request := transport.Request{Path: layout.Shard(s.subdir, sum), Limit: maxUnlisted}
	file, err := s.proxy.channel.Sites().Get(ctx, request, func(file []byte) error {
		if sha256.Sum256(file) != sum {
			return fault.Verification.Errorf("%s has another sha256", request.Path)
		}
		return nil
	})
	if err != nil {
		return shard.Shard{}, nil, err
	}
	s.proxy.decodingUnlisted.Lock()
	defer s.proxy.decodingUnlisted.Unlock()
	old, err := shard.Decode(file)
	return old, file, err
}

func (s *subdirState) checkStillSigned(ctx context.Context, old shard.Shard) error {
	if len(old.Records) == 0 {
		return errors.New("it has no records")
	}
	current, err := s.records(ctx, old.Records[0].Name())
	if err != nil {
		return err
	}
	for _, record := range old.Records {
		if signed, ok := repodata.Record(current, record.FileName()); !ok || !signed.Equal(record) {
			return fmt.Errorf("its record of %s is not the signed one", record.FileName())
		}
	}
	for _, file := range old.Removed {
		if !slices.Contains(current.Removed, file) {
			return fmt.Errorf("its removal of %s is not signed", file)
		}
	}
	return nil
}
