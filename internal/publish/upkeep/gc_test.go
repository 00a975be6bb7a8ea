package upkeep_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// Also pingcap/tiup#2728: gc spares what slow clients need.
func TestGCWaitsThenDeletesOnlyWhatIsSuperseded(t *testing.T) {
	c := publishtest.New(t)
	archives := publishtest.Read(t, treetest.ArchiveOf(t, "app", "1", 10), treetest.ArchiveOf(t, "app", "2", 10), treetest.ArchiveOf(t, "app", "3", 10))
	treetest.Checked(release.Publish(t.Context(), c.Publisher, archives, release.AddOptions{}))(t)
	oldShard := treetest.ShardFile(t, c, treetest.Linux, "app")
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "app/1"))(t)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Deprecate, "app/2"))(t)

	if got := treetest.Checked(upkeep.GC(t.Context(), c.Publisher, layout.DefaultKeep, false))(t); len(got.Files) > 0 {
		t.Fatalf("deleted at once: %v", got.Files)
	}
	c.Advance(2 * time.Hour)
	first := treetest.Checked(upkeep.GC(t.Context(), c.Publisher, layout.DefaultKeep, false))(t).Files
	if len(first) == 0 || slices.ContainsFunc(first, func(path string) bool { return !strings.Contains(path, ".repodata_shards") }) {
		t.Fatalf("after two hours, deleted %v", first)
	}

	c.Advance(layout.DefaultKeep)
	treetest.Checked(upkeep.Renew(t.Context(), c.Publisher, false))(t)
	before := treetest.Hashes(t, c)
	planned := treetest.Checked(upkeep.GC(t.Context(), c.Publisher, layout.DefaultKeep, true))(t).Files
	if !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Fatal("the dry run changed the tree")
	}
	recorder := storetest.Record(treetest.Store(t, c))
	treetest.Checked(upkeep.GC(t.Context(), c.Open(recorder), layout.DefaultKeep, false))(t)
	deleted := recorder.Deleted()
	at := func(path string) int { return slices.Index(deleted, path) }
	order := []int{at("tuf/packages/app/1.snapshot.json"), at("tuf/packages/app/1.targets.json"), at(oldShard), at("linux-64/app-1-0.conda")}
	if !slices.Equal(planned, deleted) || order[0] < 0 || !slices.IsSorted(order) {
		t.Errorf("planned %v\ndeleted %v", planned, deleted)
	}
	if at("linux-64/app-2-0.conda") >= 0 || slices.ContainsFunc(deleted, func(path string) bool { return strings.HasSuffix(path, "root.json") }) {
		t.Errorf("deleted a root or a deprecated archive: %v", deleted)
	}
	if repaired := treetest.Checked(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))(t); len(repaired.Files) > 0 || len(treetest.Agreed(t, c, treetest.Watch(t, c), "app")) != 2 {
		t.Errorf("gc deleted %v, which are in use", repaired.Files)
	}
}

func TestGCSparesWhatCameBack(t *testing.T) {
	c := publishtest.New(t)
	batch := publishtest.Read(t, treetest.ArchiveOf(t, "app", "1", 10))
	treetest.Checked(release.Publish(t.Context(), c.Publisher, batch, release.AddOptions{}))(t)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "app"))(t)
	treetest.Checked(release.Publish(t.Context(), c.Publisher, batch, release.AddOptions{}))(t)
	c.Advance(time.Hour)
	treetest.Checked(upkeep.GC(t.Context(), c.Publisher, 0, false))(t)
	if _, kept := treetest.Hashes(t, c)["linux-64/app-1-0.conda"]; !kept || len(treetest.Agreed(t, c, treetest.Watch(t, c), "app")) != 1 {
		t.Error("the archive is gone")
	}
}
