package release_test

import (
	"errors"
	"fmt"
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
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

func TestAReleaseTouchesOnlyItsOwn(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	recorder := storetest.Record(treetest.Store(t, c))
	p := c.Open(recorder)

	for _, unchanged := range [][]publishtest.Record{treetest.Chain, treetest.Chain[:1]} {
		if report := treetest.Checked(treetest.TryPublish(t, p, release.AddOptions{}, unchanged...))(t); len(report.Packages)+len(recorder.Written()) > 0 {
			t.Fatalf("unchanged input signed %v and wrote %v", report.Packages, recorder.Written())
		}
	}
	treetest.Checked(treetest.TryPublish(t, p, release.AddOptions{}, treetest.Record(treetest.Linux, "lib", "2", "newdep")))(t)
	for _, path := range recorder.Written() {
		if !strings.HasPrefix(path, "tuf/packages/lib/") && !strings.HasPrefix(path, "tuf/catalog/") && !strings.HasPrefix(path, treetest.Linux+"/") {
			t.Errorf("a new build wrote %s", path)
		}
	}
	if got := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base"); len(got) != 4 {
		t.Errorf("the channel lists %v", got)
	}
}

func TestARefusedInputChangesNothing(t *testing.T) {
	c := publishtest.New(t)
	odd := treetest.Record(treetest.Linux, "app", "9")
	odd.FileName = "other-1-0.conda"
	c.Add(append(treetest.Chain, odd)...)
	before := treetest.Hashes(t, c)

	altered, stolen, shadow := treetest.Record(treetest.Linux, "lib", "1", "evil"), treetest.Record(treetest.Linux, "thief", "1"), treetest.Record(treetest.Linux, "other", "1")
	stolen.FileName = "lib-1-0.conda"
	for want, record := range map[string]publishtest.Record{"give --replace": altered, "belongs to the package lib": stolen, "belongs to the package app": shadow} {
		_, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, treetest.Record(treetest.Linux, "aaa", "1"), record)
		if !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an input error saying %q", err, want)
		}
	}
	if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{Replace: true}, stolen); !errors.Is(err, fault.Input) {
		t.Errorf("--replace took another package's file name: %v", err)
	}
	report := treetest.Checked(treetest.TryPublish(t, c.Publisher, release.AddOptions{DryRun: true, Replace: true}, altered, treetest.Record("osx-64", "new", "1")))(t)
	if report.Counts() != "1 added, 1 replaced" || report.NewPackages != 1 {
		t.Errorf("the dry run reports %+v", report)
	}
	if !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Error("the tree changed")
	}

	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "other-1-0.conda"))(t)
	treetest.Checked(treetest.TryPublish(t, c.Publisher, release.AddOptions{Replace: true}, altered, shadow))(t)
	if got := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base", "other"); !strings.Contains(got["linux-64/lib-1-0.conda"], "evil") {
		t.Errorf("not replaced: %v", got)
	}
}

func TestALateRefusalInALargeInputChangesNothing(t *testing.T) {
	c := publishtest.New(t)
	var first, records []publishtest.Record
	for i := range 2500 {
		records = append(records, treetest.Record(treetest.Noarch, fmt.Sprint("p", i), "1"))
	}
	for packages, err := range publishtest.Read(t, publishtest.Folder(t, records...)).Chunks() {
		treetest.Succeed(t, err)
		first = []publishtest.Record{treetest.Record(treetest.Noarch, packages[len(packages)-1].Name, "1", "differs")}
	}
	c.Add(first...)
	before := treetest.Hashes(t, c)
	if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, records...); !errors.Is(err, fault.Input) || !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Errorf("got %v, and %d files for %d", err, len(treetest.Hashes(t, c)), len(before))
	}
}

func TestSync(t *testing.T) {
	c := publishtest.New(t)
	c.Add(append(treetest.Chain, treetest.Record(treetest.Linux, "app", "2"), treetest.Record(treetest.Linux, "app", "3"))...)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Deprecate, "app/2"))(t)
	input := publishtest.Folder(t, treetest.Record(treetest.Linux, "app", "2"), treetest.Record(treetest.Linux, "app", "4"))
	batch := publishtest.Read(t, input)
	batch.Skipped = []ingest.Problem{{File: input, Record: "app-3-0.conda"}}
	treetest.Checked(release.Publish(t.Context(), c.Publisher, batch, release.AddOptions{Sync: true}))(t)

	got := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base")
	want := []string{"linux-64/app-2-0.conda", "linux-64/app-3-0.conda", "linux-64/app-4-0.conda", "noarch/base-1-0.conda"}
	if !slices.Equal(slices.Sorted(maps.Keys(got)), want) || got[want[0]] != "removed" {
		t.Errorf("got %v, want %v with the first still deprecated", got, want)
	}
}

func TestInfoRemovedAndUnknownFieldsSurvive(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.BaseURL = "https://files.example/c" })
	treetest.Checked(release.Publish(t.Context(), c.Publisher, publishtest.Read(t, treetest.WriteInput(t, "repodata.json", `{
		"info": {"subdir": "linux-64", "channel_relations": {"base": "../main"}},
		"packages.conda": {"a-1-0.conda": {"name": "a", "version": "1", "build": "0", "build_number": 0, "novel": {"k": [1]}}},
		"v3": {"conda": {"a-2-0": {"name": "a", "version": "2", "build": "0", "build_number": 0}}},
		"removed": ["gone-1-0.conda"]}`)), release.AddOptions{}))(t)
	c.Add(treetest.Record(treetest.Linux, "b", "1"))

	index, _ := treetest.IndexAt(t, c, layout.Index(treetest.Linux))
	if index.Info.BaseURL != "https://files.example/c/linux-64/" || string(index.Info.Extra) != `{"channel_relations":{"base":"../main"}}` {
		t.Errorf("the index has %+v", index.Info)
	}
	if got := treetest.Watch(t, c).Verified(t, "a", "gone"); len(got) != 3 || !strings.Contains(got["linux-64/a-1-0.conda"], `"novel":{"k":[1]}`) {
		t.Errorf("the sub-repos list %v", got)
	}
	repodata := string(treetest.Checked(os.ReadFile(treetest.File(c, layout.Repodata(treetest.Linux))))(t))
	for _, want := range []string{`"base":"../main"`, `"repodata_version":2`, `"a-2-0":`, `"gone-1-0.conda"`} {
		if !strings.Contains(repodata, want) {
			t.Errorf("repodata.json lacks %s: %s", want, repodata)
		}
	}
}

// conda/conda#16575 and conda/conda#16085.
func TestWarnsOfWhatBreaksClients(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.RepodataJSON = false })
	records := []publishtest.Record{treetest.Record(treetest.Noarch, "sloppy", "1", ">=3", "__glibc >=2", "huge")}
	for i := range 26 {
		records = append(records, treetest.Record(treetest.Noarch, "huge", fmt.Sprint(i), slices.Repeat([]string{"x >=1" + strings.Repeat(".1", 50)}, 5000)...))
	}
	c.Add(records...)
	warnings := slices.Sorted(slices.Values(c.Warnings()))
	if len(warnings) != 2 || !strings.Contains(warnings[0], `sloppy in noarch: "sloppy-1-0.conda": its dependency ">=3" cannot be parsed`) || !strings.Contains(warnings[1], "shard of huge") {
		t.Errorf("got %q", warnings)
	}
	renamed := treetest.Record(treetest.Noarch, "sloppy", "2")
	renamed.FileName = "sloppy-2-0 (1).conda"
	if c.Add(renamed); len(c.Warnings()) != 3 || !strings.HasSuffix(c.Warnings()[2], "was it renamed?") {
		t.Errorf("got %q, want only the new flaw", c.Warnings()[2:])
	}
}

func TestArchives(t *testing.T) {
	c := publishtest.New(t)
	archive := treetest.ArchiveOf(t, "app", "1", 100)
	stored := treetest.File(c, "linux-64/app-1-0.conda")
	publishAt := func(path string, options release.AddOptions) (release.Report, error) {
		c.Advance(time.Hour)
		batch := treetest.Checked(ingest.Read(t.Context(), []string{path}, ingest.Options{Now: c.Now()}))(t)
		defer batch.Close()
		return release.Publish(t.Context(), c.Publisher, batch, options)
	}
	treetest.Checked(publishAt(archive, release.AddOptions{}))(t)
	before := treetest.Hashes(t, c)
	for _, damage := range []func() error{func() error { return nil }, func() error { return os.Remove(stored) }, func() error { return os.WriteFile(stored, nil, 0o644) }} {
		treetest.Succeed(t, damage())
		treetest.Checked(publishAt(archive, release.AddOptions{Replace: true}))(t)
		if !maps.Equal(before, treetest.Hashes(t, c)) {
			t.Error("the same archive again did not give the same tree")
		}
	}
	if _, err := publishAt(treetest.ArchiveOf(t, "app", "1", 200), release.AddOptions{}); !errors.Is(err, fault.Input) {
		t.Errorf("another archive of that name: %v", err)
	}

	swapped := treetest.ArchiveOf(t, "app", "2", 100)
	batch := publishtest.Read(t, swapped)
	treetest.Succeed(t, os.WriteFile(swapped, []byte("swapped after it was read"), 0o644))
	if _, err := release.Publish(t.Context(), c.Publisher, batch, release.AddOptions{}); !errors.Is(err, fault.Input) || !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Errorf("an archive that changed meanwhile: %v", err)
	}
	if left, _ := os.ReadDir(filepath.Join(c.Dir, "spool")); len(left) > 0 {
		t.Errorf("the spool still holds %v", left)
	}
}

func TestATwinOfAnotherPackagesFileIsRefused(t *testing.T) {
	c := publishtest.New(t)
	named := func(subdir, name, file string) publishtest.Record {
		r := treetest.Record(subdir, name, "1")
		r.FileName = file
		return r
	}
	c.Add(append(treetest.Chain, named(treetest.Linux, "first", "stray-1-0.conda"), named("osx-64", "first", "app-1-0.conda"))...)
	for rival, inputs := range map[string][][]publishtest.Record{
		"lib":   {{named(treetest.Linux, "twin", "Lib-1-0.conda")}, {named(treetest.Linux, "twin", "lib-1-0.tar.bz2")}, {named(treetest.Noarch, "twin", "lib-1-0.conda")}},
		"base":  {{named(treetest.Linux, "twin", "base-1-0.conda")}},
		"first": {{named(treetest.Linux, "twin", "stray-1-0.conda")}, {named(treetest.Noarch, "stray", "stray-1-0.tar.bz2")}},
		"twin":  {{named(treetest.Linux, "twin", "NEW-1-0.conda"), named(treetest.Linux, "new", "new-1-0.conda")}},
	} {
		for _, input := range inputs {
			if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, input...); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), "belongs to the package "+rival) {
				t.Errorf("%v: %v", input, err)
			}
		}
	}
}
