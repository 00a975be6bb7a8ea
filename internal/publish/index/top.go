package publish

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// allTasks is no limit on the tasks that a step takes.
const allTasks = math.MaxInt32

// binChanges holds new targets by bin. A bin with none is just signed again.
type binChanges map[string]map[string]subrepo.Target

func (s *step) bins() toplevel.Bins {
	return toplevel.Bins{Prefix: s.channel.BinPrefix, Count: s.channel.BinCount}
}

func (s *step) addToBin(changes binChanges, path string, target subrepo.Target) {
	name := s.bins().For(path)
	if changes[name] == nil {
		changes[name] = map[string]subrepo.Target{}
	}
	changes[name][path] = target
}

// updateTop signs new anchors, and the description if it has changed.
func (p *Publisher) updateTop(ctx context.Context) error {
	return p.step(ctx, normal, func(s *step) error {
		changes, err := s.waitingForBins(ctx)
		if err != nil || len(changes) == 0 {
			return err
		}
		top, err := s.loadRepo(ctx, layout.Top)
		if err != nil {
			return err
		}
		return s.signTop(ctx, top, changes, signing{})
	})
}

// waitingForBins takes on all that the bins should list and do not yet.
func (s *step) waitingForBins(ctx context.Context) (binChanges, error) {
	items, err := s.takeTasks(ctx, ledger.SignAnchors, allTasks)
	if err != nil {
		return nil, err
	}
	// This step may have made anchors of its own.
	items = append(items, s.commit.Tasks[ledger.SignAnchors]...)
	delete(s.commit.Tasks, ledger.SignAnchors)
	changes := binChanges{}
	for _, item := range items {
		s.addToBin(changes, layout.Repo(item.Name).AnchorTarget(), plainTarget(item.File))
	}
	description, err := s.description()
	if err != nil {
		return nil, err
	}
	if file := ledger.BlobOf(description); file != s.channel.Description {
		if !s.channel.Description.IsZero() {
			s.retire(layout.Top, layout.Description(s.channel.Description.SHA256))
		}
		s.channel.Description = file
		s.write(stageContent, layout.Description(file.SHA256), description)
		s.addToBin(changes, layout.DescriptionTarget, subrepo.Target{Length: file.Size, SHA256: file.SHA256, Custom: description})
	}
	return changes, nil
}

func (s *step) description() ([]byte, error) {
	return role.EncodeCustom(role.Description{
		BaseURL: s.config.BaseURL, Format: layout.Format, ID: s.channel.ID, Subdirs: slices.Sorted(maps.Keys(s.channel.Subdirs)),
	})
}

// signTop signs the changed bins, then the snapshot if they, the targets role
// or want call for it, then the timestamp, and saves the repo.
func (s *step) signTop(ctx context.Context, top *repo, changes binChanges, want signing) error {
	k := repoKeys{step: s, repo: top}
	versions, err := k.signBins(ctx, changes)
	if err != nil {
		return err
	}
	signers, err := k.signers(ctx, keys.Freshness)
	if err == nil && (want.snapshot || len(versions) > 0 || top.Targets.Version != top.saved.Targets.Version) {
		err = top.top().SignSnapshot(versions, s.expiry(s.config.Lifetimes.Online), signers...)
	}
	if err == nil {
		err = top.SignTimestamp(s.expiry(s.config.Lifetimes.Timestamp), signers...)
	}
	if err == nil {
		s.save(top)
	}
	return err
}

// signBins returns the new version of each bin.
func (k *repoKeys) signBins(ctx context.Context, changes binChanges) (map[string]int64, error) {
	if len(changes) == 0 {
		return nil, nil
	}
	signers, err := k.signers(ctx, keys.Registrar)
	if err != nil {
		return nil, err
	}
	names := slices.Sorted(maps.Keys(changes))
	known, err := k.ledger.Bins(ctx, names)
	if err != nil {
		return nil, err
	}
	previous := map[string]subrepo.Role{}
	for _, bin := range known {
		previous[bin.Name] = roleOf(bin.Stamp, bin.Data)
	}
	versions := map[string]int64{}
	return versions, inParallel(ctx, len(names), func(i int) error {
		name, lifetime := names[i], k.config.Lifetimes.Online
		// One snapshot switches the delegation and the bins together, so the old key need not sign.
		bin, err := k.repo.top().SignBin(name, previous[name], changes[name], k.expiry(lifetime), signers[0])
		if err == nil && len(bin.Data) > trust.MaxRoleSize {
			err = errors.New("it is larger than clients read; add bins with 'tufshard ceremony start --bins N'")
		}
		if err != nil {
			return fmt.Errorf("signing %s: %w", name, err)
		}
		file := layout.Top.Role(name, bin.Version)
		k.write(stageRoles, file, bin.Data)
		k.write(stageRoles, layout.Compressed(file), zst.CompressTightly(bin.Data))
		if old := previous[name]; old.Data != nil {
			k.retireBin(name, old.Version)
		}
		k.record(func(c *ledger.Commit) {
			versions[name] = bin.Version
			c.Bins = append(c.Bins, ledger.Bin{Name: name, Stamp: stampOf(bin), Due: dueAt(name, bin.Expires, lifetime), Data: bin.Data})
		})
		return nil
	})
}

func (s *step) retireBin(name string, version int64) {
	file := layout.Top.Role(name, version)
	s.retire(layout.Top, file, layout.Compressed(file))
}
