package publish_test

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
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
)

func TestReindexRepairsEveryFile(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	c.Advance(time.Second)
	checked(c.GC(t.Context(), 0, false))(t)
	want := agreed(t, c, watch(t, c), "app", "lib", "base")
	for path, sum := range treeHashes(t, c) {
		isIndex := strings.Contains(path, "repodata_shards") || strings.HasPrefix(path, layout.Catalog.Dir())
		if isIndex {
			continue // made anew rather than restored; see below
		}
		for _, damage := range []func(string) error{os.Remove, func(path string) error { return os.WriteFile(path, []byte("{}"), 0o644) }} {
			succeed(t, damage(treeFile(c, path)))
			checked(c.Reindex(t.Context(), publish.ReindexOptions{}))(t)
			if treeHashes(t, c)[path] != sum {
				t.Errorf("%s was not restored", path)
			}
		}
	}
	for path := range treeHashes(t, c) {
		if !strings.HasSuffix(path, "repodata.json") {
			succeed(t, os.Remove(treeFile(c, path)))
		}
	}
	checked(c.Reindex(t.Context(), publish.ReindexOptions{}))(t)
	if got := agreed(t, c, watch(t, c), "app", "lib", "base"); !maps.Equal(got, want) {
		t.Errorf("from repodata.json alone: %v", got)
	}
}

func TestReindexTakesOnlyRecordsWithTheRecordedHash(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.RepodataJSON = false })
	honest := []publishtest.Record{made(linux, "app", "1"), made(linux, "app", "2")}
	c.Add(honest...)
	checked(tryRetract(t, c.Publisher, publish.Deprecate, "app/1"))(t)
	before := treeHashes(t, c)
	succeed(t, os.RemoveAll(treeFile(c, "linux-64/sources")))

	from := func(records ...publishtest.Record) error {
		_, err := c.Reindex(t.Context(), publish.ReindexOptions{Update: []string{"app/1"}, From: publishtest.Read(t, publishtest.Folder(t, records...))})
		return err
	}
	if err := from(made(linux, "app", "1", "evil"), honest[1]); !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), "records of app are lost") {
		t.Errorf("from other records: %v", err)
	}
	if succeed(t, from(honest...)); !maps.Equal(before, treeHashes(t, c)) {
		t.Error("the source was not restored")
	}

	succeed(t, os.RemoveAll(treeFile(c, "linux-64/sources")))
	checked(tryRetract(t, c.Publisher, publish.Remove, "app"))(t)
	if got := indexed(t, c); len(got) > 0 {
		t.Errorf("a package with lost records could not be removed: %v", got)
	}
}

func TestReindexClearsJunkThatBlocksPublishing(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	dir := treeFile(c, layout.Package("lib").Dir())
	for _, name := range []string{"2.targets.json", "2.root.json"} {
		succeed(t, os.WriteFile(filepath.Join(dir, name), []byte("junk"), 0o644))
	}
	if _, err := tryPublish(t, c.Publisher, publish.AddOptions{}, made(linux, "lib", "2")); !errors.Is(err, fault.Verification) {
		t.Fatalf("overwrote a version: %v", err)
	}
	repair := checked(c.Reindex(t.Context(), publish.ReindexOptions{}))(t)
	if !slices.Contains(repair.Files, "tuf/packages/lib/2.root.json") || len(agreed(t, c, watch(t, c), "app", "lib", "base")) != 4 {
		t.Errorf("repaired %v", repair.Files)
	}
}
