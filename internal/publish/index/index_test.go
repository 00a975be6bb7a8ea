package index_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// conda/conda-index#210 and conda/conda-libmamba-solver#748.
func TestEmptyURLsAndContentSizesAreWritten(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Record(treetest.Linux, "big", "1", slices.Repeat([]string{strings.Repeat("x", 60)}, 10000)...))
	var index struct {
		Info map[string]string `msgpack:"info"`
	}
	treetest.Succeed(t, msgpack.Unmarshal(treetest.Checked(zst.Decompress(treetest.Checked(os.ReadFile(treetest.File(c, layout.Index(treetest.Noarch))))(t), 1<<20))(t), &index))
	if url, ok := index.Info["base_url"]; !ok || url != "" || index.Info["shards_base_url"] != "./shards/" {
		t.Errorf("info is %v", index.Info)
	}
	for path := range treetest.Hashes(t, c) {
		var header zstd.Header
		if strings.HasSuffix(path, ".zst") && (header.Decode(treetest.Checked(os.ReadFile(treetest.File(c, path)))(t)) != nil || !header.HasFCS) {
			t.Errorf("%s does not declare its size", path)
		}
	}
}

// mamba-org/quetz#431.
func TestAReaderKeepsTheFileThatItOpened(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	path := treetest.File(c, layout.Repodata(treetest.Linux))
	long := treetest.Checked(os.ReadFile(path))(t)
	link := filepath.Join(t.TempDir(), "opened")
	treetest.Succeed(t, os.Link(path, link))
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "app"))(t)
	if !slices.Equal(long, treetest.Checked(os.ReadFile(link))(t)) || len(treetest.InRepodata(t, c)) != 2 {
		t.Error("repodata.json was rewritten in place")
	}
}

func TestHintsListTheClosureWhereThatSavesARoundTrip(t *testing.T) {
	c := publishtest.New(t)
	c.Add(append(treetest.Chain, treetest.Record(treetest.Noarch, "base", "2", "absent"))...)
	hints := treetest.File(c, layout.Package("app").Hints())
	if got := treetest.Checked(bundle.DecodeHints(treetest.Checked(os.ReadFile(hints))(t), treetest.Linux))(t); !slices.Equal(got, []string{"lib", "base"}) {
		t.Errorf("app has the hints %v", got)
	}
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "base"))(t)
	treetest.Checked(treetest.TryPublish(t, c.Publisher, release.AddOptions{Replace: true}, treetest.Record(treetest.Linux, "app", "1")))(t)
	for _, path := range []string{hints, treetest.File(c, layout.Package("lib").Hints())} {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s is of no use", path)
		}
	}
}

func TestDailyAndWeeklyFilesLeadToTheIndex(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Record(treetest.Noarch, "old", "1"), treetest.Record(treetest.Noarch, "doomed", "1"))
	first, _ := treetest.IndexAt(t, c, layout.Index(treetest.Noarch))
	c.Advance(10 * 24 * time.Hour)
	c.Add(treetest.Record(treetest.Noarch, "recent", "1"))
	second, _ := treetest.IndexAt(t, c, layout.Index(treetest.Noarch))
	c.Advance(3 * 24 * time.Hour)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "doomed"))(t)

	index, _ := treetest.IndexAt(t, c, layout.Index(treetest.Noarch))
	daily, _ := treetest.IndexAt(t, c, layout.DailyIndex(treetest.Noarch))
	weekly, _ := treetest.IndexAt(t, c, layout.WeeklyIndex(treetest.Noarch))
	if !slices.Equal(daily.Shards, []shard.Entry{{Name: "doomed", Gone: true}}) || len(weekly.Shards) != 2 {
		t.Errorf("daily has %v and weekly %v", daily.Shards, weekly.Shards)
	}
	if want := index.Marshal(); !slices.Equal(second.Apply(daily).Marshal(), want) || !slices.Equal(first.Apply(weekly).Marshal(), want) {
		t.Error("an update does not give the index")
	}
}

func TestTheConfigCanChangeLater(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	settings := c.Config
	settings.RepodataJSON, settings.BaseURL = false, "https://files.example"
	treetest.Succeed(t, os.WriteFile(filepath.Join(c.Dir, "tufshard.toml"), treetest.Checked(settings.Marshal())(t), 0o600))
	treetest.Succeed(t, release.Finish(t.Context(), c.Open(nil)))

	index, _ := treetest.IndexAt(t, c, layout.Index(treetest.Linux))
	signed := treetest.Checked(treetest.Watch(t, c).Try(t, "app"))(t).Packages[0].Shards[0].BaseURL
	if want := "https://files.example/linux-64/"; index.Info.BaseURL != want || signed != want || len(treetest.InRepodata(t, c)) > 0 {
		t.Errorf("base_url is %q in the index and %q signed; repodata.json lists %v", index.Info.BaseURL, signed, treetest.InRepodata(t, c))
	}
}

func TestListingsAreBuiltInsideAFolderStore(t *testing.T) {
	c := publishtest.New(t)
	built := 0
	tx := publishtest.Must(c.Read(t.Context()))
	err := index.WriteRepodata(t.Context(), tx, layout.Noarch, func(_, local string) (bool, error) {
		if built++; !strings.HasPrefix(local, filepath.Join(c.Public, ".")) {
			t.Errorf("%s would not get the store's group", local)
		}
		return true, nil
	})
	if left, _ := filepath.Glob(filepath.Join(c.Public, ".tufshard-tmp-*")); err != nil || built == 0 || len(left) > 0 {
		t.Errorf("built %d files, and left %q: %v", built, left, err)
	}
}

func TestALinkInPlaceOfABuiltListingPublishesNothingFromOutside(t *testing.T) {
	c := publishtest.New(t)
	outside, path := filepath.Join(t.TempDir(), "secret"), layout.Repodata(layout.Noarch)
	if err := os.WriteFile(outside, []byte("secret"), 0o600); err != nil {
		t.Fatal(err)
	}
	err := index.WriteRepodata(t.Context(), publishtest.Must(c.Read(t.Context())), layout.Noarch, func(file, local string) (bool, error) {
		return file == path, errors.Join(os.Remove(local), os.Symlink(outside, local))
	})
	if served, _ := os.ReadFile(filepath.Join(c.Public, path)); err == nil || string(served) == "secret" {
		t.Errorf("the store serves %.20q: %v", served, err)
	}
}
