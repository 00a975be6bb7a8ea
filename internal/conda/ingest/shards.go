package ingest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
)

// shardSource is another tool's sharded subdir.
type shardSource struct {
	listing
	index io.Reader
	// open returns a shard's file, given the index's shards_base_url.
	open    func(ctx context.Context, base, file string) (io.ReadCloser, error)
	resolve func(baseURL string) string
}

func (r *reader) readLocalShards(l listing) (subdir string, err error) {
	index, err := os.Open(l.name)
	if err != nil {
		return "", fault.Input.Wrap(err)
	}
	defer index.Close()
	r.warn("%s is unverified: its shards match it, but no signature was checked", l.name)
	open := func(_ context.Context, base, name string) (file io.ReadCloser, err error) {
		// A copy of a channel may still name the place that it was copied from.
		for _, dir := range []string{filepath.FromSlash(base), "shards", "."} {
			if file, err = os.Open(filepath.Join(filepath.Dir(l.name), dir, name)); err == nil {
				return file, nil
			}
		}
		return nil, fault.Input.Errorf("%s: %w", name, fs.ErrNotExist)
	}
	return r.readShards(shardSource{l, index, open, func(baseURL string) string { return baseURL }})
}

func readLimited(content io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(content, limit+1))
	if err == nil && int64(len(data)) > limit {
		return nil, fmt.Errorf("it is over the limit of %d bytes", limit)
	}
	return data, err
}

func (r *reader) readShards(source shardSource) (subdir string, err error) {
	data, err := readLimited(source.index, record.MaxIndexSize)
	if err == nil {
		data, err = zst.Decompress(data, record.MaxIndexSize)
	}
	var info record.Info
	if err == nil {
		info, err = record.ReadIndex(data, refuseUpdate)
	}
	if err != nil {
		return "", r.malformed(source.name, err)
	}
	if subdir, err = r.subdirOf(source.listing, info.Subdir); err != nil {
		return "", err
	}
	from := origin{source.name, subdir}
	var failure error
	_, err = record.ReadIndex(data, func(name []byte, sum [32]byte, _ bool) error {
		failure = r.work.submit(func(ctx context.Context, _ *record.Parser) commit {
			content, err := source.read(ctx, info.ShardsBaseURL, sum)
			return func() error { return r.addShard(from, string(name), content, err) }
		})
		return failure
	})
	if err != nil {
		return "", failure // the first reading found the index itself valid
	}
	if err := r.work.drain(); err != nil {
		return "", err
	}
	info.BaseURL = source.resolve(info.BaseURL)
	return subdir, r.addListing(from, info)
}

func refuseUpdate(name []byte, _ [32]byte, gone bool) error {
	if gone {
		return fmt.Errorf("%.80q has no shard, as in a daily or weekly update; give the full index", name)
	}
	return nil
}

// read returns a shard that is still compressed, since many wait for their commit.
func (s shardSource) read(ctx context.Context, base string, sum [32]byte) ([]byte, error) {
	file, err := s.open(ctx, base, fmt.Sprintf("%x.msgpack.zst", sum))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := readLimited(file, record.MaxShardSize/4)
	if err == nil && sha256.Sum256(data) != sum {
		return nil, errors.New("it does not have the hash that the index gives")
	}
	return data, err
}

// addShard fails on a shard that cannot be read even with SkipInvalid, as it
// does on repodata: nobody could tell what would be left out.
func (r *reader) addShard(from origin, name string, data []byte, err error) error {
	var failure error
	keep := func(err error) error {
		failure = err
		return err
	}
	if err == nil {
		data, err = zst.Decompress(data, record.MaxShardSize)
	}
	if err == nil {
		err = record.ReadShard(data, record.ShardVisitor{
			Record:  func(rec record.Record) error { return keep(r.addRecord(from, rec)) },
			Invalid: func(file string, cause error) error { return keep(r.reject(from.file, file, cause)) },
			Removed: func(file string) error { return keep(r.addRemoved(from, file)) },
		})
	}
	if err == nil || failure != nil {
		return failure
	}
	return kindOf(err).Errorf("%s: the shard of %.80q: %w", from.file, name, err)
}

// kindOf keeps a network failure from being called bad input.
func kindOf(err error) fault.Kind {
	if errors.Is(err, fault.Unavailable) {
		return fault.Unavailable
	}
	return fault.Input
}
