package ingest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
)

// readShards reads another tool's index, and every shard that it names.
func (r *reader) readShards(l listing, index io.Reader) (subdir string, err error) {
	data, err := text.ReadBytes(index, record.MaxIndexSize)
	if err == nil && len(data) == 0 {
		err = errBlank
	} else if err == nil {
		data, err = zst.Decompress(data, record.MaxIndexSize)
	}
	var info record.Info
	if err == nil {
		info, err = record.ReadIndex(data, refuseUpdate)
	}
	if err != nil {
		return "", r.malformed(l.name, err)
	}
	if subdir, err = r.subdirOf(l, info.Subdir); err != nil {
		return "", err
	}
	if l.address != nil {
		r.work.grow(downloads)
	}
	from := origin{l.name, subdir}
	var failure error
	_, err = record.ReadIndex(data, func(name []byte, sum [32]byte, _ bool) error {
		failure = r.work.submit(func(ctx context.Context, _ *record.Parser) commit {
			content, err := r.readShard(ctx, l, info.ShardsBaseURL, sum)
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
	return subdir, r.addListing(l, subdir, info)
}

func refuseUpdate(name []byte, _ [32]byte, gone bool) error {
	if gone {
		return fmt.Errorf("%.80q has no shard, as in a daily or weekly update; give the full index", name)
	}
	return nil
}

// readShard returns a shard that is still compressed, since many wait for their commit.
func (r *reader) readShard(ctx context.Context, l listing, base string, sum [32]byte) (data []byte, err error) {
	err = r.withShard(ctx, l, base, fmt.Sprintf("%x.msgpack.zst", sum), func(file io.Reader) (err error) {
		data, err = text.ReadBytes(file, record.MaxShardSize/4)
		return err
	})
	if err == nil && sha256.Sum256(data) != sum {
		return nil, errors.New("it does not have the hash that the index gives")
	}
	return data, err
}

// withShard finds a shard's file, given the index's shards_base_url.
func (r *reader) withShard(ctx context.Context, l listing, base, name string, read func(io.Reader) error) error {
	if l.address != nil {
		shards, err := folderURL(l.address, base)
		if err != nil {
			return fmt.Errorf("shards_base_url: %w", err)
		}
		return r.Download(ctx, l.address, shards.JoinPath(name), read)
	}
	// A copy of a channel may still name the place that it was copied from.
	for _, dir := range []string{filepath.FromSlash(base), "shards", "."} {
		if err := withFile(filepath.Join(filepath.Dir(l.name), dir, name), read); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return fault.Input.Errorf("%s: %w", name, fs.ErrNotExist)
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
			Record: func(rec record.Record) error {
				prepared, err := r.prepare(&r.parser, rec)
				return keep(r.addAll(from, []parsed{{prepared, rec.FileName(), err}}))
			},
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
