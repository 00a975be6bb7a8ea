package publish_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// Also pingcap/tiup#2728: gc spares what slow clients need.
func TestGCWaitsThenDeletesOnlyWhatIsSuperseded(t *testing.T) {
	c := publishtest.New(t)
	archives := publishtest.Read(t, archiveOf(t, "app", "1", 10), archiveOf(t, "app", "2", 10), archiveOf(t, "app", "3", 10))
	checked(c.Publish(t.Context(), archives, publish.AddOptions{}))(t)
	oldShard := shardFile(t, c, linux, "app")
	checked(tryRetract(t, c.Publisher, publish.Remove, "app/1"))(t)
	checked(tryRetract(t, c.Publisher, publish.Deprecate, "app/2"))(t)

	if got := checked(c.GC(t.Context(), layout.DefaultKeep, false))(t); len(got.Files) > 0 {
		t.Fatalf("deleted at once: %v", got.Files)
	}
	c.Advance(2 * time.Hour)
	early := checked(c.GC(t.Context(), layout.DefaultKeep, false))(t).Files
	if len(early) == 0 || slices.ContainsFunc(early, func(path string) bool { return !strings.Contains(path, ".repodata_shards") }) {
		t.Fatalf("after two hours, deleted %v", early)
	}

	c.Advance(layout.DefaultKeep)
	checked(c.Renew(t.Context(), false))(t)
	before := treeHashes(t, c)
	planned := checked(c.GC(t.Context(), layout.DefaultKeep, true))(t).Files
	if !maps.Equal(before, treeHashes(t, c)) {
		t.Fatal("the dry run changed the tree")
	}
	recorder := storetest.Record(folderOf(t, c))
	checked(c.Open(recorder).GC(t.Context(), layout.DefaultKeep, false))(t)
	deleted := recorder.Deleted()
	at := func(path string) int { return slices.Index(deleted, path) }
	order := []int{at("tuf/packages/app/1.snapshot.json"), at("tuf/packages/app/1.targets.json"), at(oldShard), at("linux-64/app-1-0.conda")}
	if !slices.Equal(planned, deleted) || order[0] < 0 || !slices.IsSorted(order) {
		t.Errorf("planned %v\ndeleted %v", planned, deleted)
	}
	if at("linux-64/app-2-0.conda") >= 0 || slices.ContainsFunc(deleted, func(path string) bool { return strings.HasSuffix(path, "root.json") }) {
		t.Errorf("deleted a root or a deprecated archive: %v", deleted)
	}
	if repair := checked(c.Reindex(t.Context(), publish.ReindexOptions{}))(t); len(repair.Files) > 0 || len(agreed(t, c, watch(t, c), "app")) != 2 {
		t.Errorf("gc deleted %v, which are in use", repair.Files)
	}
}

func TestGCSparesWhatCameBack(t *testing.T) {
	c := publishtest.New(t)
	batch := publishtest.Read(t, archiveOf(t, "app", "1", 10))
	checked(c.Publish(t.Context(), batch, publish.AddOptions{}))(t)
	checked(tryRetract(t, c.Publisher, publish.Remove, "app"))(t)
	checked(c.Publish(t.Context(), batch, publish.AddOptions{}))(t)
	c.Advance(time.Hour)
	checked(c.GC(t.Context(), 0, false))(t)
	if _, kept := treeHashes(t, c)["linux-64/app-1-0.conda"]; !kept || len(agreed(t, c, watch(t, c), "app")) != 1 {
		t.Error("the archive is gone")
	}
}
