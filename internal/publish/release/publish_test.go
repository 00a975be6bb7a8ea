package publish_test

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

	"github.com/klauspost/compress/zstd"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/subrepo/shard"
)

var chain = []publishtest.Record{made(linux, "app", "1", "lib >=1"), made(linux, "lib", "1", "base"), made(noarch, "base", "1")}

func TestAReleaseTouchesOnlyItsOwn(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	recorder := storetest.Record(folderOf(t, c))
	p := c.Open(recorder)

	for _, unchanged := range [][]publishtest.Record{chain, chain[:1]} {
		if report := checked(tryPublish(t, p, publish.AddOptions{}, unchanged...))(t); len(report.Packages)+len(recorder.Written()) > 0 {
			t.Fatalf("unchanged input signed %v and wrote %v", report.Packages, recorder.Written())
		}
	}
	checked(tryPublish(t, p, publish.AddOptions{}, made(linux, "lib", "2", "newdep")))(t)
	for _, path := range recorder.Written() {
		if !strings.HasPrefix(path, "tuf/packages/lib/") && !strings.HasPrefix(path, "tuf/catalog/") && !strings.HasPrefix(path, linux+"/") {
			t.Errorf("a new build wrote %s", path)
		}
	}
	if got := agreed(t, c, watch(t, c), "app", "lib", "base"); len(got) != 4 {
		t.Errorf("the channel lists %v", got)
	}
}

func archiveOf(t testing.TB, name, version string, size int64) string {
	record := synth.Record{Name: name, Version: version, Build: "0", Subdir: linux, Size: size}
	return writeInput(t, record.FileName(), string(checked(record.Archive())(t)))
}

func TestWhatIsNamedIsWrittenFirst(t *testing.T) {
	c := publishtest.New(t)
	recorder := storetest.Record(folderOf(t, c))
	checked(c.Open(recorder).Publish(t.Context(), publishtest.Read(t, archiveOf(t, "app", "1", 10)), publish.AddOptions{}))(t)
	last := -1
	for _, pattern := range []string{
		"linux-64/*.conda", "linux-64/shards/*", "tuf/packages/app/1.targets.json", "tuf/packages/app/1.snapshot.json",
		"tuf/packages/app/timestamp.json", "tuf/top/2.bin-*", "tuf/top/2.snapshot.json", "tuf/top/timestamp.json",
		"linux-64/*.repodata_shards.*", "tuf/catalog/2.targets.json", "tuf/catalog/timestamp.json", "linux-64/repodata_shards.*", "linux-64/repodata.json",
	} {
		at := slices.IndexFunc(recorder.Stages(), func(stage []string) bool {
			return slices.ContainsFunc(stage, func(path string) bool { ok, _ := filepath.Match(pattern, path); return ok })
		})
		if at <= last {
			t.Fatalf("%s is out of order in %v", pattern, recorder.Stages())
		}
		last = at
	}
}

func TestARefusedInputChangesNothing(t *testing.T) {
	c := publishtest.New(t)
	odd := made(linux, "app", "9")
	odd.FileName = "other-1-0.conda"
	c.Add(append(chain, odd)...)
	before := treeHashes(t, c)

	altered, stolen, shadow := made(linux, "lib", "1", "evil"), made(linux, "thief", "1"), made(linux, "other", "1")
	stolen.FileName = "lib-1-0.conda"
	for want, record := range map[string]publishtest.Record{"give --replace": altered, "belongs to the package lib": stolen, "belongs to the package app": shadow} {
		_, err := tryPublish(t, c.Publisher, publish.AddOptions{}, made(linux, "aaa", "1"), record)
		if !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an input error saying %q", err, want)
		}
	}
	if _, err := tryPublish(t, c.Publisher, publish.AddOptions{Replace: true}, stolen); !errors.Is(err, fault.Input) {
		t.Errorf("--replace took another package's file name: %v", err)
	}
	report := checked(tryPublish(t, c.Publisher, publish.AddOptions{DryRun: true, Replace: true}, altered, made("osx-64", "new", "1")))(t)
	if want := (publish.Counts{Added: 1, Replaced: 1}); report.Counts != want || report.NewPackages != 1 {
		t.Errorf("the dry run reports %+v", report)
	}
	if !maps.Equal(before, treeHashes(t, c)) {
		t.Error("the tree changed")
	}

	checked(tryRetract(t, c.Publisher, publish.Remove, "other-1-0.conda"))(t)
	checked(tryPublish(t, c.Publisher, publish.AddOptions{Replace: true}, altered, shadow))(t)
	if got := agreed(t, c, watch(t, c), "app", "lib", "base", "other"); !strings.Contains(got["linux-64/lib-1-0.conda"], "evil") {
		t.Errorf("not replaced: %v", got)
	}
}

func TestALateRefusalInALargeInputChangesNothing(t *testing.T) {
	c := publishtest.New(t)
	var first, records []publishtest.Record
	for i := range 2500 {
		records = append(records, made(noarch, fmt.Sprint("p", i), "1"))
	}
	for packages, err := range publishtest.Read(t, publishtest.Folder(t, records...)).Chunks() {
		succeed(t, err)
		first = []publishtest.Record{made(noarch, packages[len(packages)-1].Name, "1", "differs")}
	}
	c.Add(first...)
	before := treeHashes(t, c)
	if _, err := tryPublish(t, c.Publisher, publish.AddOptions{}, records...); !errors.Is(err, fault.Input) || !maps.Equal(before, treeHashes(t, c)) {
		t.Errorf("got %v, and %d files for %d", err, len(treeHashes(t, c)), len(before))
	}
}

func TestSync(t *testing.T) {
	c := publishtest.New(t)
	c.Add(append(chain, made(linux, "app", "2"), made(linux, "app", "3"))...)
	checked(tryRetract(t, c.Publisher, publish.Deprecate, "app/2"))(t)
	input := publishtest.Folder(t, made(linux, "app", "2"), made(linux, "app", "4"))
	batch := publishtest.Read(t, input)
	batch.Skipped = []ingest.Problem{{File: input, Record: "app-3-0.conda"}}
	checked(c.Publish(t.Context(), batch, publish.AddOptions{Sync: true}))(t)

	got := agreed(t, c, watch(t, c), "app", "lib", "base")
	want := []string{"linux-64/app-2-0.conda", "linux-64/app-3-0.conda", "linux-64/app-4-0.conda", "noarch/base-1-0.conda"}
	if !slices.Equal(slices.Sorted(maps.Keys(got)), want) || got[want[0]] != "removed" {
		t.Errorf("got %v, want %v with the first still deprecated", got, want)
	}
}

func TestInfoRemovedAndUnknownFieldsSurvive(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.BaseURL = "https://files.example/c" })
	checked(c.Publish(t.Context(), publishtest.Read(t, writeInput(t, "repodata.json", `{
		"info": {"subdir": "linux-64", "channel_relations": {"base": "../main"}},
		"packages.conda": {"a-1-0.conda": {"name": "a", "version": "1", "build": "0", "build_number": 0, "novel": {"k": [1]}}},
		"v3": {"conda": {"a-2-0": {"name": "a", "version": "2", "build": "0", "build_number": 0}}},
		"removed": ["gone-1-0.conda"]}`)), publish.AddOptions{}))(t)
	c.Add(made(linux, "b", "1"))

	index, _ := indexAt(t, c, layout.Index(linux))
	if index.Info.BaseURL != "https://files.example/c/linux-64/" || string(index.Info.Extra) != `{"channel_relations":{"base":"../main"}}` {
		t.Errorf("the index has %+v", index.Info)
	}
	if got := watch(t, c).verified(t, "a", "gone"); len(got) != 3 || !strings.Contains(got["linux-64/a-1-0.conda"], `"novel":{"k":[1]}`) {
		t.Errorf("the sub-repos list %v", got)
	}
	repodata := string(checked(os.ReadFile(treeFile(c, layout.Repodata(linux))))(t))
	for _, want := range []string{`"base":"../main"`, `"repodata_version":2`, `"a-2-0":`, `"gone-1-0.conda"`} {
		if !strings.Contains(repodata, want) {
			t.Errorf("repodata.json lacks %s: %s", want, repodata)
		}
	}
}

// conda/conda-index#210 and conda/conda-libmamba-solver#748.
func TestEmptyURLsAndContentSizesAreWritten(t *testing.T) {
	c := publishtest.New(t)
	c.Add(made(linux, "big", "1", slices.Repeat([]string{strings.Repeat("x", 60)}, 10000)...))
	var index struct {
		Info map[string]string `msgpack:"info"`
	}
	succeed(t, msgpack.Unmarshal(checked(zst.Decompress(checked(os.ReadFile(treeFile(c, layout.Index(noarch))))(t), 1<<20))(t), &index))
	if url, ok := index.Info["base_url"]; !ok || url != "" || index.Info["shards_base_url"] != "./shards/" {
		t.Errorf("info is %v", index.Info)
	}
	for path := range treeHashes(t, c) {
		var header zstd.Header
		if strings.HasSuffix(path, ".zst") && (header.Decode(checked(os.ReadFile(treeFile(c, path)))(t)) != nil || !header.HasFCS) {
			t.Errorf("%s does not declare its size", path)
		}
	}
}

// conda/conda#16575 and conda/conda#16085.
func TestWarnsOfWhatBreaksClients(t *testing.T) {
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.RepodataJSON = false })
	records := []publishtest.Record{made(noarch, "sloppy", "1", ">=3", "__glibc >=2", "huge")}
	for i := range 26 {
		records = append(records, made(noarch, "huge", fmt.Sprint(i), "x "+strings.Repeat("1", 500<<10)))
	}
	c.Add(records...)
	warnings := slices.Sorted(slices.Values(c.Warnings()))
	if len(warnings) != 2 || !strings.Contains(warnings[0], `sloppy in noarch depends on ">=3"`) || !strings.Contains(warnings[1], "shard of huge") {
		t.Errorf("got %q", warnings)
	}
}

// mamba-org/quetz#431.
func TestAReaderKeepsTheFileThatItOpened(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	path := treeFile(c, layout.Repodata(linux))
	long := checked(os.ReadFile(path))(t)
	link := filepath.Join(t.TempDir(), "opened")
	succeed(t, os.Link(path, link))
	checked(tryRetract(t, c.Publisher, publish.Remove, "app"))(t)
	if !slices.Equal(long, checked(os.ReadFile(link))(t)) || len(inRepodata(t, c)) != 2 {
		t.Error("repodata.json was rewritten in place")
	}
}

func TestArchives(t *testing.T) {
	c := publishtest.New(t)
	archive := archiveOf(t, "app", "1", 100)
	stored := treeFile(c, "linux-64/app-1-0.conda")
	publishAt := func(path string, options publish.AddOptions) (publish.Report, error) {
		c.Advance(time.Hour)
		batch := checked(ingest.Read(t.Context(), []string{path}, ingest.Options{Now: c.Now()}))(t)
		defer batch.Close()
		return c.Publish(t.Context(), batch, options)
	}
	checked(publishAt(archive, publish.AddOptions{}))(t)
	before := treeHashes(t, c)
	for _, damage := range []func() error{func() error { return nil }, func() error { return os.Remove(stored) }, func() error { return os.WriteFile(stored, nil, 0o644) }} {
		succeed(t, damage())
		checked(publishAt(archive, publish.AddOptions{Replace: true}))(t)
		if !maps.Equal(before, treeHashes(t, c)) {
			t.Error("the same archive again did not give the same tree")
		}
	}
	if _, err := publishAt(archiveOf(t, "app", "1", 200), publish.AddOptions{}); !errors.Is(err, fault.Input) {
		t.Errorf("another archive of that name: %v", err)
	}

	swapped := archiveOf(t, "app", "2", 100)
	batch := publishtest.Read(t, swapped)
	succeed(t, os.WriteFile(swapped, []byte("swapped after it was read"), 0o644))
	if _, err := c.Publish(t.Context(), batch, publish.AddOptions{}); !errors.Is(err, fault.Input) || !maps.Equal(before, treeHashes(t, c)) {
		t.Errorf("an archive that changed meanwhile: %v", err)
	}
	if left, _ := os.ReadDir(filepath.Join(c.Dir, "spool")); len(left) > 0 {
		t.Errorf("the spool still holds %v", left)
	}
}

func TestHintsListTheClosureWhereThatSavesARoundTrip(t *testing.T) {
	c := publishtest.New(t)
	c.Add(append(chain, made(noarch, "base", "2", "absent"))...)
	hints := treeFile(c, layout.Package("app").Hints())
	if got := checked(bundle.DecodeHints(checked(os.ReadFile(hints))(t), linux))(t); !slices.Equal(got, []string{"lib", "base"}) {
		t.Errorf("app has the hints %v", got)
	}
	checked(tryRetract(t, c.Publisher, publish.Remove, "base"))(t)
	checked(tryPublish(t, c.Publisher, publish.AddOptions{Replace: true}, made(linux, "app", "1")))(t)
	for _, path := range []string{hints, treeFile(c, layout.Package("lib").Hints())} {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s is of no use", path)
		}
	}
}

func TestDailyAndWeeklyFilesLeadToTheIndex(t *testing.T) {
	c := publishtest.New(t)
	c.Add(made(noarch, "old", "1"), made(noarch, "doomed", "1"))
	first, _ := indexAt(t, c, layout.Index(noarch))
	c.Advance(10 * 24 * time.Hour)
	c.Add(made(noarch, "recent", "1"))
	second, _ := indexAt(t, c, layout.Index(noarch))
	c.Advance(3 * 24 * time.Hour)
	checked(tryRetract(t, c.Publisher, publish.Remove, "doomed"))(t)

	index, _ := indexAt(t, c, layout.Index(noarch))
	daily, _ := indexAt(t, c, layout.DailyIndex(noarch))
	weekly, _ := indexAt(t, c, layout.WeeklyIndex(noarch))
	if !slices.Equal(daily.Shards, []shard.Entry{{Name: "doomed", Gone: true}}) || len(weekly.Shards) != 2 {
		t.Errorf("daily has %v and weekly %v", daily.Shards, weekly.Shards)
	}
	if want := index.Marshal(); !slices.Equal(second.Apply(daily).Marshal(), want) || !slices.Equal(first.Apply(weekly).Marshal(), want) {
		t.Error("an update does not give the index")
	}
}

func TestTheConfigCanChangeLater(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	settings := c.Config()
	settings.RepodataJSON, settings.BaseURL = false, "https://files.example"
	succeed(t, os.WriteFile(filepath.Join(c.Dir, "tufshard.toml"), checked(settings.Marshal())(t), 0o600))
	succeed(t, c.Open(nil).Finish(t.Context()))

	index, _ := indexAt(t, c, layout.Index(linux))
	signed := checked(watch(t, c).try(t, "app"))(t).Packages[0].Shards[0].BaseURL
	if want := "https://files.example/linux-64/"; index.Info.BaseURL != want || signed != want || len(inRepodata(t, c)) > 0 {
		t.Errorf("base_url is %q in the index and %q signed; repodata.json lists %v", index.Info.BaseURL, signed, inRepodata(t, c))
	}
}
