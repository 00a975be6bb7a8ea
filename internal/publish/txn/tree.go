package txn

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Tree is how a transaction reads the store, which it does not trust.
type Tree struct {
	p *Publisher
	// Unwritten holds the pending files that a rehearsal cannot put in the store.
	Unwritten map[string][]byte
}

// MaxRoleSize limits a timestamp or a root that is read from the store.
const MaxRoleSize = 1 << 20

// ErrDamaged marks a file that is missing or is not what the ledger says.
var ErrDamaged = errors.New("missing from the store or altered")

// IsDamage reports whether err is an ErrDamaged.
func IsDamage(err error) bool { return errors.Is(err, ErrDamaged) }

// ReadUpTo returns at most limit+1 bytes of a file, or nil if it is absent.
func (t Tree) ReadUpTo(ctx context.Context, path string, limit int64) ([]byte, error) {
	if data, ok := t.Unwritten[path]; ok {
		return data, nil
	}
	return t.ReadStored(ctx, path, limit)
}

// ReadStored is ReadUpTo for what the store really holds, even in a rehearsal.
func (t Tree) ReadStored(ctx context.Context, path string, limit int64) ([]byte, error) {
	file, err := t.p.Store.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit+1))
}

// ReadBlob returns a file only if it is the one that the ledger names.
//
// Invariant 1: all that is read from the store in order to be signed (shards,
// sources, indexes, patch instructions) comes through here. Roles come from the
// ledger, except in a recovery, which first verifies them from root.json.
func (t Tree) ReadBlob(ctx context.Context, path string, want ledger.Blob) ([]byte, error) {
	data, err := t.ReadUpTo(ctx, path, want.Size)
	if err == nil && ledger.BlobOf(data) != want {
		return nil, fault.Verification.Errorf("%s is %w; repair the tree with 'tufshard reindex'", path, ErrDamaged)
	}
	return data, err
}

// Holds reports whether the store has exactly these bytes at path.
func (t Tree) Holds(ctx context.Context, path string, data []byte) (bool, error) {
	found, err := t.ReadUpTo(ctx, path, int64(len(data)))
	return found != nil && bytes.Equal(found, data), err
}

// Exists reports whether the store has a file.
func (t Tree) Exists(ctx context.Context, path string) (bool, error) {
	found, err := t.ReadUpTo(ctx, path, 0)
	return found != nil, err
}

// HashOf returns the SHA-256 of a stored file, or zero if it is absent.
func (t Tree) HashOf(ctx context.Context, path string) ([32]byte, error) {
	file, err := t.p.Store.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return [32]byte{}, nil
	}
	if err != nil {
		return [32]byte{}, err
	}
	return hashAndClose(file)
}

// Compare reports whether the store has a file, and whether a local one would change it.
func (t Tree) Compare(ctx context.Context, path, local string) (stored, differs bool, err error) {
	file, err := os.Open(local)
	if err != nil {
		return false, false, err
	}
	want, err := hashAndClose(file)
	got, readErr := t.HashOf(ctx, path)
	return got != [32]byte{}, got != want, errors.Join(err, readErr)
}

func hashAndClose(file io.ReadCloser) ([32]byte, error) {
	defer file.Close()
	sum, _, err := digest.Of(file)
	return sum, err
}

// ReadShard returns the records that a package publishes in a subdir.
func (t Tree) ReadShard(ctx context.Context, entry ledger.Shard) (shard.Shard, error) {
	return t.decodeShard(ctx, layout.Shard(entry.Subdir, entry.File.SHA256), entry.File)
}

// ReadSource returns a package's records as they were before patches and deprecations.
func (t Tree) ReadSource(ctx context.Context, entry ledger.Shard) (shard.Shard, error) {
	switch {
	case entry.File.IsZero():
		return shard.Shard{}, nil
	case entry.Source.IsZero():
		return t.ReadShard(ctx, entry)
	}
	return t.decodeShard(ctx, layout.Source(entry.Subdir, entry.Source.SHA256), entry.Source)
}

func (t Tree) decodeShard(ctx context.Context, path string, want ledger.Blob) (shard.Shard, error) {
	data, err := t.ReadBlob(ctx, path, want)
	if err != nil {
		return shard.Shard{}, err
	}
	decoded, err := shard.Decode(data)
	if err != nil {
		return shard.Shard{}, fmt.Errorf("%s: %w", path, err)
	}
	return decoded, nil
}

// patchCache holds each subdir's parsed instructions, which can be very large.
type patchCache struct {
	mu       sync.Mutex
	bySubdir map[string]cachedPatch
}

type cachedPatch struct {
	file         ledger.Blob
	instructions *patch.Instructions
}

// PatchPath is where the store has a subdir's patch instructions.
func PatchPath(subdir string, file ledger.Blob) string {
	return layout.Hashed(layout.PatchTarget(subdir), file.SHA256)
}

// Instructions returns a subdir's current patches, or nil.
func (t Tree) Instructions(ctx context.Context, subdir string, state *ledger.Subdir) (*patch.Instructions, error) {
	if state == nil || state.Patch.IsZero() {
		return nil, nil
	}
	cache := &t.p.patches
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cached := cache.bySubdir[subdir]; cached.file == state.Patch {
		return cached.instructions, nil
	}
	data, err := t.ReadBlob(ctx, PatchPath(subdir, state.Patch), state.Patch)
	if err != nil {
		return nil, err
	}
	instructions, err := patch.Parse(data)
	if err == nil {
		cache.bySubdir[subdir] = cachedPatch{state.Patch, instructions}
	}
	return instructions, err
}

// RememberInstructions gives Instructions the content of a file that the store may not have yet.
func (t Tree) RememberInstructions(subdir string, file ledger.Blob, instructions *patch.Instructions) {
	t.p.patches.mu.Lock()
	defer t.p.patches.mu.Unlock()
	t.p.patches.bySubdir[subdir] = cachedPatch{file, instructions}
}
