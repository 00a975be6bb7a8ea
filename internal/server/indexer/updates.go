package indexer

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
	"github.com/tufshard/tufshard/internal/server/indexer/kafka"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// announce sends an event for each published change, at least once.
func (x *Indexer) announce(ctx context.Context) error {
	for {
		stored, err := x.Ledger.Unannounced(ctx, 500)
		if err != nil || len(stored) == 0 {
			return err
		}
		var changes []api.Change
		for _, change := range stored {
			if change.Kind != ledger.KindCommit {
				changes = append(changes, ChangeOf(change))
			}
		}
		if err := x.bus.Announce(ctx, changes); err != nil {
			return err
		}
		if err := x.Ledger.Announced(ctx, ledger.IDs(stored)); err != nil {
			return err
		}
	}
}

func (x *Indexer) consume(ctx context.Context) {
	if x.Config.Kafka.UpdatesTopic == "" {
		return
	}
	_ = x.noteFault(ctx, "consuming", x.bus.Consume(ctx, func(ctx context.Context, wanted kafka.Wanted) error {
		return x.noteFault(ctx, "reading the source", x.QueueUpdates(ctx, wanted))
	}))
}

// QueueUpdates queues whatever the source has new of the wanted packages. It fails
// while the source is unreadable, so that no message is lost.
func (c *Channel) QueueUpdates(ctx context.Context, wanted kafka.Wanted) error {
	from, err := openSource(ctx, c.Config)
	if err != nil {
		return err
	}
	state, err := c.Ledger.Channel(ctx)
	if err != nil {
		return err
	}
	subdirs, anything := slices.AppendSeq(layout.Platforms(), maps.Keys(state.Subdirs)), false
	slices.Sort(subdirs)
	for _, subdir := range slices.Compact(subdirs) {
		u := subdirUpdate{Channel: c, subdir: subdir, wanted: wanted}
		paths, populated, err := from.files(ctx, subdir, u.wants)
		if err == nil && populated {
			anything, err = true, from.read(ctx, paths, ingest.Options{Subdir: subdir, SomeArchives: !wanted.All}, func(batch *ingest.Batch) error { return u.take(ctx, batch) })
		}
		if err != nil {
			return err
		}
	}
	if !anything {
		return errors.New("kafka.source has no subdir with repodata or archives")
	}
	if wanted.All {
		defer c.Arrived.Send()
		return index.Check(ctx, c.Publisher, true)
	}
	return nil
}

type subdirUpdate struct {
	*Channel
	subdir string
	wanted kafka.Wanted
	sync   bool
	// incomplete holds the names of which something was skipped, and of which a sync removes nothing.
	incomplete map[string]bool
}

func (u *subdirUpdate) wants(name string) bool { return u.wanted.All || u.wanted.Packages[name] }

func (u *subdirUpdate) take(ctx context.Context, batch *ingest.Batch) error {
	u.incomplete = map[string]bool{}
	for _, warning := range batch.Warnings {
		u.Log.Warn("reading the source", "warning", warning)
	}
	for _, problem := range batch.Skipped {
		name, _ := layout.NameOfFile(cmp.Or(problem.Record, filepath.Base(problem.File)))
		if u.incomplete[name] = true; u.wants(name) {
			u.Log.Warn("passed over part of the source", "problem", problem.String())
		}
	}
	if err := u.decideSync(ctx, batch); err != nil {
		return err
	}
	return u.eachPage(ctx, batch, func(packages []ingest.Package) error { return u.queueChanged(ctx, packages) })
}

// decideSync goes on without removing anything where the source may be a failed download.
func (u *subdirUpdate) decideSync(ctx context.Context, batch *ingest.Batch) (err error) {
	var refusal error
	if u.sync = u.Config.Kafka.Sync; u.sync && batch.Subdirs[u.subdir].Blank != "" {
		refusal = errors.New("its listing is empty")
	} else if u.sync && u.Publisher.Config.MaxRemove != nil {
		removed := 0
		err = u.eachPage(ctx, batch, func(packages []ingest.Package) error {
			effects, err := u.effects(ctx, packages)
			for name, effect := range effects {
				if !u.incomplete[name] {
					removed += effect.Removed
				}
			}
			return err
		})
		refusal = release.CheckMaxRemove(u.Publisher, removed)
	}
	if refusal != nil {
		u.sync = false
		u.Log.Warn("removing nothing from a subdir of the source", "subdir", u.subdir, "cause", refusal)
	}
	return err
}

// eachPage visits the wanted packages. In a sync, those that the source lacks come last, and are empty.
func (u *subdirUpdate) eachPage(ctx context.Context, batch *ingest.Batch, visit func([]ingest.Package) error) (err error) {
	seen := map[string]bool{}
	for packages, err := range batch.Chunks() {
		for _, pkg := range packages {
			seen[pkg.Name] = true
		}
		if err == nil {
			err = visit(slices.DeleteFunc(packages, func(pkg ingest.Package) bool { return !u.wants(pkg.Name) }))
		}
		if err != nil {
			return err
		}
	}
	if !u.sync {
		return nil
	}
	names := slices.Collect(maps.Keys(u.wanted.Packages))
	if u.wanted.All {
		if names, err = namesIn(ctx, u.Ledger, u.subdir); err != nil {
			return err
		}
	}
	var absent []ingest.Package
	for _, name := range names {
		if !seen[name] {
			absent = append(absent, ingest.Package{Name: name, Shards: map[string]shard.Shard{u.subdir: {}}})
		}
	}
	return visit(absent)
}

func (u *subdirUpdate) effects(ctx context.Context, packages []ingest.Package) (map[string]release.Effect, error) {
	return release.Effects(ctx, u.Publisher, u.subdir, packages, release.AddOptions{Sync: u.sync, Replace: u.Config.Kafka.Replace})
}

// queueChanged leaves out what would change nothing, so a repeated message leaves no trace.
func (u *subdirUpdate) queueChanged(ctx context.Context, packages []ingest.Package) error {
	if len(packages) == 0 {
		return nil
	}
	// The rehearsal does not see changes that are still queued.
	waiting, err := u.Ledger.Queue(ctx)
	if err != nil {
		return err
	}
	inFlux := map[string]bool{}
	for _, change := range waiting {
		inFlux[change.Name] = true
	}
	effects, err := u.effects(ctx, packages)
	for _, pkg := range packages {
		if err == nil && (effects[pkg.Name].Any || inFlux[pkg.Name]) {
			err = u.enqueue(ctx, pkg, effects[pkg.Name].Archives)
		}
	}
	return err
}

func (u *subdirUpdate) enqueue(ctx context.Context, pkg ingest.Package, needed []ingest.Archive) error {
	if err := u.awaitRoom(ctx); err != nil {
		return err
	}
	spooled, err := u.Publisher.Spool.Put(ctx, needed)
	if err != nil {
		return err
	}
	edit := queue.Addition(u.subdir, pkg.Shards[u.subdir], u.Config.Kafka.Replace)
	edit.Sync = u.sync && !u.incomplete[pkg.Name]
	for _, archive := range pkg.Archives {
		if i := slices.Index(needed, archive); i >= 0 {
			edit.AddArchive(archive, spooled[i])
		} else {
			edit.AddArchive(archive, "")
		}
	}
	change := ledger.Change{State: ledger.Queued, Kind: queue.KindUpdate, Name: pkg.Name, Actor: "kafka", Accepted: time.Now(), Spooled: spooled}
	if change.Edit, err = edit.Marshal(); err == nil {
		_, err = u.Ledger.Enqueue(ctx, change)
	}
	u.Arrived.Send()
	return err
}

// awaitRoom leaves half of the queue to uploads.
func (c *Channel) awaitRoom(ctx context.Context) error {
	for {
		waiting, err := c.Ledger.CountChanges(ctx, ledger.Queued)
		if err != nil || waiting <= c.Config.Service.MaxQueue/2 {
			return err
		}
		if !jobs.Sleep(ctx, pollLedger) {
			return ctx.Err()
		}
	}
}

// namesIn lists the packages that have a shard in a subdir, and that no owner signs.
func namesIn(ctx context.Context, l *ledger.Ledger, subdir string) (names []string, err error) {
	err = l.EachRepo(ctx, func(row *ledger.Repo) error {
		if name, ok := row.Path.PackageName(); ok && !row.Owned && !row.Shard(subdir).File.IsZero() {
			names = append(names, name)
		}
		return nil
	})
	return names, err
}
