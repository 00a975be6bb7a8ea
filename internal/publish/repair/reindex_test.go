package repair_test

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestReindexRepairsEveryFile(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	c.Advance(time.Second)
	treetest.Checked(upkeep.GC(t.Context(), c.Publisher, 0, false))(t)
	want := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base")
	for path, sum := range treetest.Hashes(t, c) {
		isIndex := strings.Contains(path, "repodata_shards") || strings.HasPrefix(path, layout.Catalog.Dir())
		if isIndex || path == layout.FrontPage {
			continue // made anew rather than restored, see below; and an altered page is the operator's
		}
		for _, damage := range []func(string) error{os.Remove, func(path string) error { return os.WriteFile(path, []byte("{}"), 0o644) }} {
			treetest.Succeed(t, damage(treetest.File(c, path)))
			treetest.Checked(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))(t)
			if treetest.Hashes(t, c)[path] != sum {
				t.Errorf("%s was not restored", path)
			}
		}
	}
	for path := range treetest.Hashes(t, c) {
		if !strings.HasSuffix(path, "repodata.json") {
			treetest.Succeed(t, os.Remove(treetest.File(c, path)))
		}
	}
	treetest.Checked(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))(t)
	if got := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base"); !maps.Equal(got, want) {
		t.Errorf("from repodata.json alone: %v", got)
	}
}

func TestReindexTakesOnlyRecordsWithTheRecordedHash(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.RepodataJSON = false })
	honest := []publishtest.Record{treetest.Record(treetest.Linux, "app", "1"), treetest.Record(treetest.Linux, "app", "2")}
	c.Add(honest...)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Deprecate, "app/1"))(t)
	before := treetest.Hashes(t, c)
	treetest.Succeed(t, os.RemoveAll(treetest.File(c, "linux-64/sources")))

	from := func(records ...publishtest.Record) error {
		_, err := repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{Update: []string{"app/1"}, From: []*ingest.Batch{publishtest.Read(t, publishtest.Folder(t, records...))}})
		return err
	}
	if err := from(treetest.Record(treetest.Linux, "app", "1", "evil"), honest[1]); !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), "records of app are lost") {
		t.Errorf("from other records: %v", err)
	}
	if treetest.Succeed(t, from(honest...)); !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Error("the source was not restored")
	}

	treetest.Succeed(t, os.RemoveAll(treetest.File(c, "linux-64/sources")))
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "app"))(t)
	if got := treetest.Indexed(t, c); len(got) > 0 {
		t.Errorf("a package with lost records could not be removed: %v", got)
	}
}

func TestReindexClearsJunkThatBlocksPublishing(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	dir := treetest.File(c, layout.Package("lib").Dir())
	for _, name := range []string{"2.targets.json", "2.root.json"} {
		treetest.Succeed(t, os.WriteFile(filepath.Join(dir, name), []byte("junk"), 0o644))
	}
	if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, treetest.Record(treetest.Linux, "lib", "2")); !errors.Is(err, fault.Verification) {
		t.Fatalf("overwrote a version: %v", err)
	}
	repaired := treetest.Checked(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))(t)
	if !slices.Contains(repaired.Files, "tuf/packages/lib/2.root.json") || len(treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base")) != 4 {
		t.Errorf("repaired %v", repaired.Files)
	}
}
