package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/frontpage"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// BinChanges holds new targets by bin. A bin with none is just signed again.
type BinChanges map[string]map[string]subrepo.Target

// AddToBin puts a target among the changes of the bin that lists it.
func AddToBin(tx *txn.Tx, changes BinChanges, path string, target subrepo.Target) {
	name := tx.Channel.Bins().For(path)
	if changes[name] == nil {
		changes[name] = map[string]subrepo.Target{}
	}
	changes[name][path] = target
}

// UpdateTop signs new anchors and newest roots, and the description if it has changed. The front page follows the same changes.
func UpdateTop(ctx context.Context, p *txn.Publisher) error {
	return p.Run(ctx, txn.Normal, func(tx *txn.Tx) error {
		if err := frontpage.Update(ctx, tx); err != nil {
			return err
		}
		if later, err := leftToAnotherHost(ctx, tx); err != nil || later {
			return err
		}
		changes, err := WaitingForBins(ctx, tx)
		// Invariant 5: a release of a known name leaves nothing here, so the top-level repo stays as it is.
		if err != nil || len(changes) == 0 {
			return err
		}
		top, err := tx.LoadRepo(ctx, layout.Top)
		if err != nil {
			return err
		}
		return SignTop(ctx, tx, top, changes, txn.Roles{})
	})
}

// leftToAnotherHost reports whether the bins wait only to vouch for newer roots, which this host cannot sign. No release needs that.
func leftToAnotherHost(ctx context.Context, tx *txn.Tx) (bool, error) {
	if first, err := tx.Ledger.Tasks(ctx, ledger.SignAnchors, 1); err != nil || len(first) == 0 {
		return false, err
	}
	if _, err := tx.Secrets.Secret(ctx, keys.Registrar, tx.Channel.Secrets.Registrar); !errors.Is(err, keyring.ErrMissing) {
		return false, nil
	}
	tasks, err := tx.Ledger.Tasks(ctx, ledger.SignAnchors, txn.AllTasks)
	description, describeErr := describeChannel(tx)
	listsAnAnchor := func(task ledger.Task) bool {
		return slices.ContainsFunc(task.Items, func(item ledger.Item) bool { return item.Newest == "" })
	}
	return !slices.ContainsFunc(tasks, listsAnAnchor) && ledger.BlobOf(description) == tx.Channel.Description, cmp.Or(err, describeErr)
}

// WaitingForBins takes on all that the bins should list and do not yet.
func WaitingForBins(ctx context.Context, tx *txn.Tx) (BinChanges, error) {
	items, _, err := tx.TakeTasks(ctx, ledger.SignAnchors, txn.AllTasks)
	if err != nil {
		return nil, err
	}
	// This transaction may have made anchors of its own.
	items = append(items, tx.Commit.Tasks[ledger.SignAnchors]...)
	delete(tx.Commit.Tasks, ledger.SignAnchors)
	changes := BinChanges{}
	for _, item := range items {
		anchor := txn.PlainTarget(item.File)
		if item.Newest != "" {
			if anchor, err = txn.TargetOf(item.File, role.AnchorCustom{Newest: item.Newest}); err != nil {
				return nil, err
			}
		}
		AddToBin(tx, changes, layout.Repo(item.Name).AnchorTarget(), anchor)
	}
	description, err := describeChannel(tx)
	if err != nil {
		return nil, err
	}
	if file := ledger.BlobOf(description); file != tx.Channel.Description {
		if !tx.Channel.Description.IsZero() {
			tx.Retire(layout.Top, layout.Description(tx.Channel.Description.SHA256))
		}
		tx.Channel.Description = file
		tx.Write(txn.PhaseContent, layout.Description(file.SHA256), description)
		AddToBin(tx, changes, layout.DescriptionTarget, subrepo.Target{Length: file.Size, SHA256: file.SHA256, Custom: description})
	}
	return changes, nil
}

func describeChannel(tx *txn.Tx) ([]byte, error) {
	return role.EncodeCustom(role.Description{
		BaseURL: tx.Config.BaseURL, Format: layout.Format, ID: tx.Channel.ID, Subdirs: slices.Sorted(maps.Keys(tx.Channel.Subdirs)),
		Revoked: tx.Channel.Revoked(), FirstRoot: tx.Channel.FirstRoot, Floor: tx.Channel.Floor,
	})
}

// SignTop signs the changed bins, then the snapshot if they, the targets role
// or want call for it, then the timestamp, and saves the repo.
func SignTop(ctx context.Context, tx *txn.Tx, top *txn.Repo, changes BinChanges, want txn.Roles) error {
	versions, err := signBins(ctx, tx, top, changes)
	if err != nil {
		return err
	}
	signers, err := top.Signers(ctx, keys.Freshness)
	if err == nil && (want.Snapshot || len(versions) > 0 || top.Targets.Version != top.Saved.Targets.Version) {
		top.Snapshot = top.Above(metadata.SNAPSHOT, top.Snapshot)
		err = top.Top().SignSnapshot(versions, tx.Expiry(tx.Config.Lifetimes.Online), signers...)
	}
	if err == nil {
		top.Timestamp = top.Above(metadata.TIMESTAMP, top.Timestamp)
		err = top.SignTimestamp(tx.Expiry(tx.Config.Lifetimes.Timestamp), signers...)
	}
	if err == nil {
		top.Save()
	}
	return err
}

// maxVouchingBin keeps a rotation from making a crowded bin larger than clients read.
const maxVouchingBin = trust.MaxRoleSize / 8

// signBins returns the new version of each bin.
func signBins(ctx context.Context, tx *txn.Tx, top *txn.Repo, changes BinChanges) (map[string]int64, error) {
	if len(changes) == 0 {
		return nil, nil
	}
	signers, err := top.Signers(ctx, keys.Registrar)
	if err != nil {
		return nil, err
	}
	names := slices.Sorted(maps.Keys(changes))
	known, err := tx.Ledger.Bins(ctx, names)
	if err != nil {
		return nil, err
	}
	previous := map[string]subrepo.Role{}
	for _, bin := range known {
		previous[bin.Name] = txn.RoleOf(bin.Stamp, bin.Data)
	}
	versions := map[string]int64{}
	return versions, parallel.Each(ctx, txn.Workers(), names, func(_ context.Context, _ int, name string) error {
		lifetime := tx.Config.Lifetimes.Online
		if len(previous[name].Data) > maxVouchingBin {
			for path, target := range changes[name] {
				if _, isAnchor := layout.RepoOfAnchor(path); isAnchor {
					changes[name][path] = subrepo.Target{Length: target.Length, SHA256: target.SHA256}
				}
			}
		}
		// One snapshot switches the delegation and the bins together, so the old key need not sign.
		bin, err := top.Top().SignBin(name, top.Above(name, previous[name]), changes[name], tx.Expiry(lifetime), signers[0])
		if err == nil && len(bin.Data) > trust.MaxRoleSize {
			err = errors.New("it is larger than clients read; add bins with 'tufshard ceremony start --bins N'")
		}
		if err != nil {
			return fmt.Errorf("signing %s: %w", name, err)
		}
		file := layout.Top.Role(name, bin.Version)
		tx.Write(txn.PhaseRoles, file, bin.Data)
		tx.Write(txn.PhaseRoles, layout.Compressed(file), zst.CompressTightly(bin.Data))
		if old := previous[name]; old.Data != nil {
			RetireBin(tx, name, old.Version)
		}
		tx.Record(func(c *ledger.Commit) {
			versions[name] = bin.Version
			c.Bins = append(c.Bins, ledger.Bin{Name: name, Stamp: txn.StampOf(bin), Due: txn.DueAt(name, bin.Expires, lifetime), Data: bin.Data})
		})
		return nil
	})
}

// RetireBin retires both files of a bin's version.
func RetireBin(tx *txn.Tx, name string, version int64) {
	file := layout.Top.Role(name, version)
	tx.Retire(layout.Top, file, layout.Compressed(file))
}

// FirstBinPrefix is that of a new channel's bins. Later ones add a number.
const FirstBinPrefix = "bin"

// WithEveryBin has the bins without changes signed again too.
func WithEveryBin(tx *txn.Tx, changes BinChanges) BinChanges {
	for _, name := range tx.Channel.Bins().Names() {
		if changes[name] == nil {
			changes[name] = nil
		}
	}
	return changes
}
