package release

import (
	"cmp"
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file keeps the publisher from signing what clients would refuse.

const (
	// maxListed keeps a package's bundle within the 256 KiB that clients read,
	// with room for the roots that renewals add.
	maxListed = 224 << 10
	// perSubdir is more than a subdir's two targets take, apart from their dependencies.
	perSubdir = 512
)

// checkSignable finds, while a change can still fail alone, what would stop
// it from being signed or a client from reading it.
func (d *draft) checkSignable(ctx context.Context, room *room) error {
	if size := d.listedSize(); size > maxListed {
		return fault.Input.Errorf("the metadata of %s would take %d KiB, over the limit of %d: it depends on too many distinct names", d.name, size>>10, maxListed>>10)
	}
	for subdir, edit := range d.edits {
		if err := cmp.Or(d.checkShardFiles(edit.entry), room.takeSubdir(d.Tx, subdir)); err != nil {
			return err
		}
	}
	if d.row == nil {
		if err := room.takeName(ctx, d.Tx, d.name); err != nil {
			return err
		}
	}
	if d.Mode == txn.Rehearsal || d.ownerSigned != nil {
		return nil
	}
	secrets, needs := d.Channel.Secrets, []keys.Role{keys.Content, keys.Freshness, keys.Registrar}
	if d.row != nil {
		secrets, needs = d.row.Secrets, needs[:2]
	}
	for _, role := range needs {
		if _, err := d.Secrets.Secret(ctx, role, *secrets.Of(role)); err != nil {
			return err
		}
	}
	return nil
}

func (d *draft) listedSize() (size int) {
	if r := d.ownerSigned; r != nil {
		for i, root := range r.Roots {
			if i == 0 || i >= len(r.Roots)-bundle.RecentRoots {
				size += len(root.Data)
			}
		}
		return size + len(r.Targets.Data)
	}
	for _, subdir := range d.subdirs() {
		size += perSubdir
		for _, name := range d.entry(subdir).Depends {
			size += len(`"",`) + len(name)
		}
	}
	return size
}

// checkShardFiles holds a subdir's files to the length that clients take.
func (d *draft) checkShardFiles(entry ledger.Shard) error {
	if size := max(entry.File.Size, entry.Source.Size); size > record.MaxShardFile {
		return fault.Input.Errorf("the shard of %s in %s would have %d MiB compressed, and clients refuse one over %d", d.name, entry.Subdir, size>>20, record.MaxShardFile>>20)
	}
	return nil
}

// checkRecords refuses the flaws of a new shard that harm other records, and warns of the rest.
// It passes over those that are published already, so that a package can be mended step by step.
func (d *draft) checkRecords(ctx context.Context, subdir string, next shard.Shard, size int) error {
	flaws := d.newFlaws(ctx, subdir, next, installable.Breaking)
	if len(flaws) > 0 {
		return fault.Input.Errorf("%s in %s: %s", d.name, subdir, flaws[0])
	}
	if d.Mode == txn.Rehearsal {
		return nil
	}
	if size > installable.CondaShardLimit*3/4 {
		d.Warnf("the shard of %s in %s is %d MiB decoded, and conda refuses one over 16 MiB; remove or deprecate old builds", d.name, subdir, size>>20)
	}
	if flaws = d.newFlaws(ctx, subdir, next, installable.Doubtful); len(flaws) > 0 {
		d.Warnf("%s in %s: %s", d.name, subdir, installable.Summary(flaws))
	}
	return nil
}

func (d *draft) newFlaws(ctx context.Context, subdir string, next shard.Shard, find func(shard.Shard) []installable.Flaw) []installable.Flaw {
	flaws := find(next)
	if entry := d.published(subdir); len(flaws) > 0 && !entry.File.IsZero() {
		old, _ := d.Tree.ReadShard(ctx, entry) // if it is lost, every flaw is new
		known := map[installable.Flaw]bool{}
		for _, flaw := range find(old) {
			known[flaw] = true
		}
		flaws = slices.DeleteFunc(flaws, func(flaw installable.Flaw) bool { return known[flaw] })
	}
	return flaws
}

// claimFileName refuses a file that clients could take for another package's. That can
// happen only where the name of one of the two disagrees with its record.
func (d *draft) claimFileName(ctx context.Context, key ledger.FileKey) error {
	if IsOdd(d.name, key.FileName) {
		d.moves[key] = true
	}
	file := installable.File{Subdir: key.Subdir, FileName: key.FileName, Name: d.name}
	rival, err := d.strays.Rival(file, func(name string) (owned bool, files []installable.File, err error) {
		rows, err := d.Ledger.PackageRepos(ctx, name)
		row := rows[layout.Package(name)]
		if row == nil {
			return false, nil, err
		}
		for _, entry := range row.Shards {
			source, err := d.Tree.ReadSource(ctx, entry)
			if err != nil {
				return false, nil, err
			}
			files = append(files, installable.FilesOf(entry.Subdir, source)...)
		}
		return row.Owned, files, nil
	})
	if rival != "" {
		return fault.Input.Errorf("%s/%s belongs to the package %s, or differs from a file of that package only by case, extension or subdir, "+
			"and cannot also be in %s; rename it, or remove the other first", key.Subdir, key.FileName, rival, d.name)
	}
	return err
}

// room keeps new names and subdirs from growing a bin, an index or the catalog past what clients read.
type room struct {
	mu sync.Mutex
	// bins has the size that each will have.
	bins           map[string]int
	names, subdirs map[string]bool
}

func newRoom() *room {
	return &room{bins: map[string]int{}, names: map[string]bool{}, subdirs: map[string]bool{}}
}

const (
	maxSubdirs = 128
	fewBins    = 16
	// maxBinSize leaves room for the names that are signed and wait for their bins.
	maxBinSize = trust.MaxRoleSize / 8 * 7
	// A name takes at most this much of a bin beside itself, and of a decoded index in all.
	perBinEntry, perIndexEntry = 128, 104
)

func (r *room) takeName(ctx context.Context, tx *txn.Tx, name string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.names[name] {
		return nil
	}
	bin := tx.Channel.Bins().For(layout.Package(name).AnchorTarget())
	if r.bins[bin] == 0 {
		wanted := []string{bin}
		if len(r.bins) == fewBins { // an import, which would ask for every one
			wanted = tx.Channel.Bins().Names()
		}
		sizes, err := tx.Ledger.BinSizes(ctx, wanted)
		if err != nil {
			return err
		}
		maps.Copy(sizes, r.bins)
		r.bins = sizes
	}
	if r.bins[bin]+len(name)+perBinEntry > maxBinSize {
		return fault.Input.Errorf("the channel has no room for the new name %s; add bins with 'tufshard ceremony start --bins N'", name)
	}
	for subdir, state := range tx.Channel.Subdirs {
		// Even compressed, an index has a whole hash for each name.
		if (int(state.Index.Size)/sha256.Size+len(r.names))*perIndexEntry > record.MaxIndexSize {
			return fault.Input.Errorf("the channel has no room for the new name %s: the index of %s would be larger than clients read", name, subdir)
		}
	}
	r.names[name], r.bins[bin] = true, r.bins[bin]+len(name)+perBinEntry
	return nil
}

func (r *room) takeSubdir(tx *txn.Tx, subdir string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if tx.Channel.Subdirs[subdir] != nil || r.subdirs[subdir] {
		return nil
	}
	if len(tx.Channel.Subdirs)+len(r.subdirs) >= maxSubdirs {
		return fault.Input.Errorf("%s would take the channel over the limit of %d subdirs", subdir, maxSubdirs)
	}
	r.subdirs[subdir] = true
	return nil
}
