package publish

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// patchCache holds each subdir's parsed instructions, which can be very large.
type patchCache struct {
	mu       sync.Mutex
	bySubdir map[string]cachedPatch
}

type cachedPatch struct {
	file         ledger.Blob
	instructions *patch.Instructions
}

func patchPath(subdir string, file ledger.Blob) string {
	return layout.Hashed(layout.PatchTarget(subdir), file.SHA256)
}

// instructions returns a subdir's current patches, or nil.
func (s *step) instructions(ctx context.Context, subdir string) (*patch.Instructions, error) {
	state := s.channel.Subdirs[subdir]
	if state == nil || state.Patch.IsZero() {
		return nil, nil
	}
	s.patches.mu.Lock()
	defer s.patches.mu.Unlock()
	if cached := s.patches.bySubdir[subdir]; cached.file == state.Patch {
		return cached.instructions, nil
	}
	data, err := s.readBlob(ctx, patchPath(subdir, state.Patch), state.Patch)
	if err != nil {
		return nil, err
	}
	instructions, err := patch.Parse(data)
	if err == nil {
		s.patches.put(subdir, cachedPatch{state.Patch, instructions})
	}
	return instructions, err
}

func (c *patchCache) put(subdir string, cached cachedPatch) {
	if c.bySubdir == nil {
		c.bySubdir = map[string]cachedPatch{}
	}
	c.bySubdir[subdir] = cached
}

func (p *Publisher) hasPatches(ctx context.Context) (bool, error) {
	channel, err := p.ledger.Channel(ctx)
	if err != nil {
		return false, err
	}
	return slices.ContainsFunc(slices.Collect(maps.Values(channel.Subdirs)), func(s *ledger.Subdir) bool { return !s.Patch.IsZero() }), nil
}

// Patch replaces the patch instructions of the given subdirs. They apply to
// the unpatched records, now and as more are published.
func (p *Publisher) Patch(ctx context.Context, bySubdir map[string]*patch.Instructions, dryRun bool) (Report, error) {
	var report Report
	err := p.exclusively(ctx, func() error {
		err := p.step(ctx, rehearsal, func(s *step) (err error) {
			report, err = s.rehearsePatches(ctx, bySubdir)
			return err
		})
		if err != nil || dryRun {
			return err
		}
		err = p.step(ctx, normal, func(s *step) error { return s.setPatches(ctx, bySubdir) })
		if err != nil {
			return err
		}
		return p.finish(ctx)
	})
	report.DryRun = dryRun
	report.sort()
	return report, err
}

func (s *step) rehearsePatches(ctx context.Context, bySubdir map[string]*patch.Instructions) (Report, error) {
	var total Report
	if err := s.setPatches(ctx, bySubdir); err != nil {
		return total, err
	}
	for changes := range slices.Chunk(repatches(s.commit.Tasks[ledger.ApplyPatches], true), ledger.RepoPage) {
		report, err := s.edit(ctx, "patch", changes, nil)
		if err != nil {
			return total, err
		}
		total.add(report)
	}
	return total, nil
}

// setPatches stores instructions, and leaves a task for each package that they may change.
func (s *step) setPatches(ctx context.Context, bySubdir map[string]*patch.Instructions) error {
	odd, err := s.ledger.OddFiles(ctx)
	if err != nil {
		return err
	}
	for _, subdir := range slices.Sorted(maps.Keys(bySubdir)) {
		if err := layout.CheckSubdir(subdir); err != nil {
			return fault.Input.Wrap(err)
		}
		instructions := bySubdir[subdir]
		var data []byte
		var file, current ledger.Blob
		if !instructions.Empty() {
			data = instructions.Marshal()
			file = ledger.BlobOf(data)
		}
		if state := s.channel.Subdirs[subdir]; state != nil {
			current = state.Patch
		}
		if file == current {
			if err := s.restorePatch(ctx, subdir, data); err != nil {
				return err
			}
			continue
		}
		names, err := s.namesAffected(ctx, subdir, instructions, odd)
		if err != nil {
			return err
		}
		for _, name := range names {
			s.leave(ledger.ApplyPatches, ledger.Item{Name: name, Subdir: subdir})
		}
		s.replaceCatalogFile(layout.PatchTarget(subdir), current, file, data)
		state := s.subdir(subdir)
		state.Patch, state.Stale = file, true
		s.patches.mu.Lock()
		s.patches.put(subdir, cachedPatch{file, instructions})
		s.patches.mu.Unlock()
		s.journal("patch", "new instructions for "+subdir)
	}
	return nil
}

// restorePatch puts the current instructions back if the store has lost them.
func (s *step) restorePatch(ctx context.Context, subdir string, data []byte) error {
	if data == nil {
		return nil
	}
	path := patchPath(subdir, ledger.BlobOf(data))
	intact, err := s.holds(ctx, path, data)
	if !intact {
		s.write(stageContent, path, data)
	}
	return err
}

func (s *step) namesAffected(ctx context.Context, subdir string, instructions *patch.Instructions, odd map[ledger.FileKey]string) ([]string, error) {
	names := map[string]bool{}
	old, err := s.instructions(ctx, subdir)
	if isDamage(err) {
		// The old instructions are lost, but the ledger knows which shards they changed.
		err = s.ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			if name, _ := row.Path.PackageName(); !row.Shard(subdir).Source.IsZero() {
				names[name] = true
			}
			return nil
		})
	}
	for _, file := range patch.ChangedFiles(old, instructions) {
		if name, ok := layout.NameOfFile(file); ok {
			names[name] = true
		}
		if name := odd[ledger.FileKey{Subdir: subdir, FileName: file}]; name != "" {
			names[name] = true
		}
	}
	return slices.Sorted(maps.Keys(names)), err
}

// applyPatches signs anew the packages whose instructions have changed.
func (p *Publisher) applyPatches(ctx context.Context) error {
	return p.workOff(ctx, ledger.ApplyPatches, func(s *step, items []ledger.Item) error {
		_, err := s.edit(ctx, "patch", repatches(items, false), nil)
		return err
	})
}

// workOff does the tasks of a kind, one a step, until none is left.
func (p *Publisher) workOff(ctx context.Context, kind ledger.TaskKind, do func(*step, []ledger.Item) error) error {
	const fewItems = 256
	for more := true; more; {
		err := p.step(ctx, normal, func(s *step) error {
			// A busy service leaves many small tasks, which are better done together.
			tasks, err := s.ledger.Tasks(ctx, kind, fewItems)
			var items []ledger.Item
			for _, task := range tasks {
				if len(items) < ledger.RepoPage {
					items, s.commit.DoneTasks = append(items, task.Items...), append(s.commit.DoneTasks, task.ID)
				}
			}
			more = len(tasks) == fewItems || len(s.commit.DoneTasks) < len(tasks)
			if err != nil || len(items) == 0 {
				return err
			}
			return do(s, items)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// repatch makes a shard again from its source and the current instructions.
type repatch struct {
	ledger.Item
	warn bool
}

func repatches(items []ledger.Item, warn bool) []change {
	slices.SortStableFunc(items, func(a, b ledger.Item) int { return strings.Compare(a.Name, b.Name) })
	changes := make([]change, len(items))
	for i, item := range items {
		changes[i] = repatch{item, warn}
	}
	return changes
}

func (r repatch) packageName() string { return r.Name }

func (r repatch) apply(ctx context.Context, d *draft) error {
	if d.entry(r.Subdir).File.IsZero() {
		return nil
	}
	if d.row.Owned {
		if r.warn {
			d.warnf("the patches for %s in %s do not apply: only its owner can change it", d.name, r.Subdir)
		}
		return nil
	}
	source, err := d.source(ctx, r.Subdir)
	if err != nil {
		return err
	}
	return d.setSource(ctx, r.Subdir, source)
}
