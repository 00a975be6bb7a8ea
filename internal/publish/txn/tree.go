package publish

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file holds the publisher's reads of the store, which it does not trust.

// maxRoleSize limits a timestamp or a root that is read from the store.
const maxRoleSize = 1 << 20

// errDamaged marks a file that is missing or is not what the ledger says.
var errDamaged = errors.New("missing from the store or altered")

func isDamage(err error) bool { return errors.Is(err, errDamaged) }

// readUpTo returns at most limit+1 bytes of a file, or nil if it is absent.
func (s *step) readUpTo(ctx context.Context, path string, limit int64) ([]byte, error) {
	if data, ok := s.unwritten[path]; ok {
		return data, nil
	}
	return s.readStored(ctx, path, limit)
}

// readStored is readUpTo for what the store really holds, even in a rehearsal.
func (p *Publisher) readStored(ctx context.Context, path string, limit int64) ([]byte, error) {
	file, err := p.store.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit+1))
}

// readBlob returns a file only if it is the one that the ledger names.
func (s *step) readBlob(ctx context.Context, path string, want ledger.Blob) ([]byte, error) {
	data, err := s.readUpTo(ctx, path, want.Size)
	if err == nil && ledger.BlobOf(data) != want {
		return nil, fault.Verification.Errorf("%s is %w; repair the tree with 'tufshard reindex'", path, errDamaged)
	}
	return data, err
}

// holds reports whether the store has exactly these bytes at path.
func (s *step) holds(ctx context.Context, path string, data []byte) (bool, error) {
	found, err := s.readUpTo(ctx, path, int64(len(data)))
	return found != nil && bytes.Equal(found, data), err
}

func (s *step) exists(ctx context.Context, path string) (bool, error) {
	found, err := s.readUpTo(ctx, path, 0)
	return found != nil, err
}

// hashOf returns the SHA-256 of a stored file, or zero if it is absent.
func (p *Publisher) hashOf(ctx context.Context, path string) ([32]byte, error) {
	file, err := p.store.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return [32]byte{}, nil
	}
	if err != nil {
		return [32]byte{}, err
	}
	return hashAndClose(file)
}

func hashAndClose(file io.ReadCloser) ([32]byte, error) {
	defer file.Close()
	hash := sha256.New()
	_, err := io.Copy(hash, file)
	return [32]byte(hash.Sum(nil)), err
}

func (s *step) readShard(ctx context.Context, entry ledger.Shard) (shard.Shard, error) {
	return s.decodeShard(ctx, layout.Shard(entry.Subdir, entry.File.SHA256), entry.File)
}

// readSource returns a package's records as they were before patches and deprecations.
func (s *step) readSource(ctx context.Context, entry ledger.Shard) (shard.Shard, error) {
	switch {
	case entry.File.IsZero():
		return shard.Shard{}, nil
	case entry.Source.IsZero():
		return s.readShard(ctx, entry)
	}
	return s.decodeShard(ctx, layout.Source(entry.Subdir, entry.Source.SHA256), entry.Source)
}

func (s *step) decodeShard(ctx context.Context, path string, want ledger.Blob) (shard.Shard, error) {
	data, err := s.readBlob(ctx, path, want)
	if err != nil {
		return shard.Shard{}, err
	}
	decoded, err := shard.Decode(data)
	if err != nil {
		return shard.Shard{}, fmt.Errorf("%s: %w", path, err)
	}
	return decoded, nil
}

func treeAheadError(evidence string) error {
	return fault.Verification.Errorf("refusing to sign, because the tree is ahead of the ledger: %s\n"+
		"If the ledger is outdated, as after a restore, run 'tufshard recover'.\n"+
		"If not, someone else has signed with this channel's keys: treat them as stolen, and run 'tufshard key rotate ROLE --revoke'", evidence)
}

// checkTree looks at the given repos, and at the two that would show an
// outdated ledger whatever this step touches.
func (s *step) checkTree(ctx context.Context, paths ...layout.Repo) error {
	paths = append([]layout.Repo{layout.Top, layout.Catalog}, paths...)
	rows, err := s.ledger.Repos(ctx, paths...)
	if err != nil {
		return err
	}
	return inParallel(ctx, len(paths), func(i int) error { return s.checkNotAhead(ctx, paths[i], rows[paths[i]]) })
}

// unlessOvertaken turns an error into ledger.ErrStale if the ledger has moved on,
// since what looked like a fault may only be another publisher's newer work.
func (s *step) unlessOvertaken(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if current, readErr := s.ledger.Channel(ctx); readErr == nil && current.Revision != s.channel.Revision {
		return ledger.ErrStale
	}
	return err
}

// checkNotAhead fails if the store holds signed work on a repo that the ledger
// does not know. What anyone could have written without a key is mere damage:
// it passes, and is overwritten. row is nil for a new repo.
func (s *step) checkNotAhead(ctx context.Context, path layout.Repo, row *ledger.Repo) error {
	if s.mode == overruling {
		return nil
	}
	data, err := s.readStored(ctx, path.Timestamp(), maxRoleSize)
	if err != nil || data == nil {
		return err
	}
	found := timestampOf(data, path.Name(s.channel.ID))
	if found == nil {
		return nil
	}
	if row == nil {
		if s.isSurelyForeign(ctx, found) {
			return nil
		}
		return treeAheadError(fmt.Sprintf("%s is version %d, and the ledger has no such repo", path.Timestamp(), found.Version))
	}
	known, err := s.unpack(row)
	if err != nil || found.Version < row.Timestamp.Version || bytes.Equal(data, known.Timestamp.Data) {
		return err
	}
	root, err := role.Decode[role.Root](known.Root().Data)
	if err != nil {
		return err
	}
	if found.Verify(role.AuthorityOf(root.Signed, metadata.TIMESTAMP)) == nil {
		return treeAheadError(fmt.Sprintf("%s is a version %d that the ledger, at %d, has not signed", path.Timestamp(), found.Version, row.Timestamp.Version))
	}
	return s.checkNoNewerRoot(ctx, row)
}

// isSurelyForeign reports whether a timestamp is known to lack the channel's signature.
func (s *step) isSurelyForeign(ctx context.Context, timestamp *role.Role[role.Timestamp]) bool {
	secret, err := s.secrets.Secret(ctx, keys.Freshness, s.channel.Secrets.Freshness)
	return err == nil && timestamp.Verify(only(secret.Derive(keys.Freshness, timestamp.Repo))) != nil
}

// checkNoNewerRoot fails if the store holds a valid root that the ledger lacks.
func (s *step) checkNoNewerRoot(ctx context.Context, row *ledger.Repo) error {
	next := row.Path.Role(metadata.ROOT, row.Root().Version+1)
	data, err := s.readStored(ctx, next, maxRoleSize)
	if err != nil || data == nil {
		return err
	}
	r, err := s.unpack(row)
	if err != nil {
		return err
	}
	root, err := role.Decode[role.Root](r.Root().Data)
	if err != nil {
		return err
	}
	if found, err := role.Decode[role.Root](data); err == nil && found.Version > root.Version && found.Verify(role.AuthorityOf(root.Signed, metadata.ROOT)) == nil {
		return treeAheadError(next + " is a root that the ledger has not signed")
	}
	return nil
}

func only(key *keys.Signer) role.Authority {
	return role.Authority{Keys: map[string]*metadata.Key{key.ID(): key.Public().TUF()}, KeyIDs: []string{key.ID()}, Threshold: 1}
}

// timestampOf returns nil unless data claims to be a timestamp of the named repo.
func timestampOf(data []byte, repo string) *role.Role[role.Timestamp] {
	if found, err := role.Decode[role.Timestamp](data); err == nil && found.Repo == repo {
		return found
	}
	return nil
}

// compressed returns the file for encoded bytes, and its identity.
func compressed(encoded []byte) ([]byte, ledger.Blob) {
	data := zst.Compress(encoded)
	return data, ledger.BlobOf(data)
}
