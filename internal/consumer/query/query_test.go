package query_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/query"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/channel/channeltest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestAnswers(t *testing.T) {
	w := newWorld(t)
	for _, indexed := range []bool{false, true} {
		for question, want := range map[string]string{
			"search ssl":             "ssl-1.1.1w ssl-3.9 ssl-3.10",
			"search ssl >=3.10":      "ssl-3.10",
			"search ssl 9":           "",
			"search *p*":             "app-1 app-2 app-3",
			"search *[subdir=no*]":   "app-2",
			"search *[fn=lib-1-0.*]": "lib-1",
			"search z*":              "",
			"whoneeds ssl <3":        "app-1 lib-1 odd-1",
			"whoneeds ssl 3.9":       "app-2 lib-1 odd-1",
			"whoneeds ssl-*":         "app-3",
			"whoneeds __glibc 2.28":  "lib-1",
			"whoneeds __glibc 2.12":  "",
			"whoneeds nothing":       "",
		} {
			w.answers(question, want, "")
			if indexed && len(w.Requests("")) != len(w.Requests("bundle")) {
				t.Errorf("%s requested %v", question, w.Requests(""))
			}
		}
		w.fails("search nothing", fault.NotFound)
		w.fails("search winonly", fault.NotFound)
		w.fails("search __unix", fault.Input)
		w.index()
	}
}

func TestSubdirs(t *testing.T) {
	w := newWorld(t)
	w.options.Subdirs = []string{query.AllSubdirs}
	if reports := must(w.update()); len(reports) != 3 || reports[0].Records != 7 || reports[0].Packages != 4 {
		t.Errorf("%+v", reports)
	}
	w.answers("search ssl >3.9", "ssl-3.10 ssl-4", "")
	w.options.Subdirs = []string{"osx-64"}
	w.answers("search *", "app-2", "the channel has no osx-64")
	w.options.Subdirs = nil
	w.answers("search */win-*::*", "ssl-4 winonly-1", "")
	w.options.Subdirs = []string{"../x"}
	w.fails("search *", fault.Input)
}

func TestAnUpdateDownloadsOnlyWhatChanged(t *testing.T) {
	w := newWorld(t)
	w.Advance(48 * time.Hour)
	w.Add(record(linux, "lib", "2"))
	w.index()
	before := must(os.Stat(w.indexPath(linux)))
	if r := w.index(); r.ShardsRead != 0 || r.Records != 8 || !os.SameFile(before, must(os.Stat(r.Path))) {
		t.Errorf("an unchanged index was written again: %+v", r)
	}
	w.Add(record(linux, "lib", "3", "ssl 1.0"))
	must(release.Retract(t.Context(), w.Publisher, release.Remove, []string{"odd"}, release.RetractOptions{}))
	must(0, os.RemoveAll(w.Options.CacheDir+"/v1/content"))

	w.answers("whoneeds ssl <3", "app-1 lib-1 lib-3", "")
	if len(w.Requests("/shards/")) != 1 || len(w.Requests(".repodata_shards.")) != 0 {
		t.Errorf("an outdated answer requested %v", w.Requests(""))
	}
	must(0, os.RemoveAll(w.Options.CacheDir+"/v1/content"))
	r := w.index()
	if r.ShardsRead != 1 || r.Records != 8 || !r.Current || len(w.Requests("/shards/")) != 1 || len(w.Requests(".repodata_shards.")) != 0 {
		t.Errorf("%+v requested %v", r, w.Requests(""))
	}
	w.answers("whoneeds ssl <3", "app-1 lib-1 lib-3", "")

	updated := must(os.ReadFile(r.Path))
	must(0, os.Remove(r.Path))
	if !bytes.Equal(updated, must(os.ReadFile(w.index().Path))) {
		t.Error("the updated index differs from a new one")
	}
}

func TestUpdateOfSomeNames(t *testing.T) {
	w := newWorld(t)
	first := w.index("lib")
	w.Advance(time.Hour)
	w.Add(record(linux, "lib", "2"), record(linux, "new", "2"))
	must(upkeep.Renew(t.Context(), w.Publisher, true))
	if r := w.index("lib/2"); first.Packages != 4 || r.ShardsRead != 1 || r.Current || !r.Expires.Equal(first.Expires) {
		t.Errorf("%+v after %+v", r, first)
	}
	w.answers("search * 2", "app-2 lib-2 new-2", "")
	if r := w.index("new"); r.ShardsRead != 1 || !r.Current || !r.Expires.After(first.Expires) {
		t.Errorf("%+v", r)
	}
	w.answers("search * 2", "app-2 lib-2 new-2", "")
	for selector, kind := range map[string]error{"nothing": fault.NotFound, "Lib": fault.Input, "lib/": fault.Input, "lib/1/2": fault.Input} {
		if _, err := w.update(selector); !errors.Is(err, kind) {
			t.Errorf("%s: %v", selector, err)
		}
	}
}

func TestAnIndexExpiresWithItsMetadata(t *testing.T) {
	w := newWorld(t)
	w.Advance(time.Until(w.index().Expires) - time.Minute)
	w.answers("search l*", "lib-1", "")
	w.Advance(time.Minute)
	w.fails("search l*", fault.Expired)
	w.Options.Offline = true
	w.fails("search l*", fault.Expired)
	w.Options.Offline = false

	must(upkeep.Renew(t.Context(), w.Publisher, true))
	must(0, os.RemoveAll(w.Options.CacheDir+"/v1/content"))
	if w.answers("search l*", "lib-1", ""); len(w.Requests("/shards/")) != 1 {
		t.Errorf("an expired index answered: %v", w.Requests(""))
	}
	if r := w.index(); r.ShardsRead != 0 {
		t.Errorf("%+v", r)
	}
	w.answers("search l*", "lib-1", "")
}

func TestOtherSchemasShareTheCacheUntilAbandoned(t *testing.T) {
	w := newWorld(t)
	later := w.Connect().SearchIndex(linux, indexfile.SchemaVersion+1)
	must(0, later.Replace(w.Now().Add(time.Hour), func(io.Writer) error { return nil }))
	for _, kept := range []bool{true, true, false} {
		must(upkeep.Renew(t.Context(), w.Publisher, true))
		w.index()
		if _, err := os.Stat(later.Path); (err == nil) != kept {
			t.Errorf("kept is not %v: %v", kept, err)
		}
		w.answers("search l*", "lib-1", "")
		w.Advance(cache.Grace/2 + time.Hour)
	}
}

func TestMaxAgeRefreshAndOffline(t *testing.T) {
	w := newWorld(t)
	w.MaxAge = true
	w.index()
	w.Add(record(linux, "lib", "2"), record(linux, "new", "1"), record(linux, "more", "1"))
	for _, w.Options.Offline = range []bool{true, false} {
		if w.answers("search lib", "lib-1", ""); len(w.Requests("")) > 0 {
			t.Errorf("requested %v", w.Requests(""))
		}
	}
	w.answers("search new", "new-1", "")
	w.options.Refresh = true
	w.answers("search l*", "lib-1 lib-2", "")
	w.options.Refresh, w.Options.Offline = false, true
	w.answers("search lib", "lib-1 lib-2", "")
	w.fails("search m*", fault.Unavailable)
}

func TestADamagedIndexIsNeverBelieved(t *testing.T) {
	w, other := newWorld(t), &world{t: t}
	other.Channel, other.options = channeltest.New(t, record(linux, "lib", "9")), w.options
	path := w.index().Path
	good := must(os.ReadFile(path))
	edited := func(old, replacement string) []byte {
		return bytes.Replace(good, []byte(old), []byte(replacement), 1)
	}
	for note, files := range map[string][][]byte{
		"is damaged": {nil, good[:len(good)/2], good[:len(good)-1], append(slices.Clone(good), 0), bytes.Repeat([]byte("x"), len(good)),
			edited("__glibc", "__gnubc"), must(os.ReadFile(w.indexPath(noarch))), must(os.ReadFile(other.index().Path))},
		"of another schema version": {edited("tufshard\x01", "tufshard\x02")},
	} {
		for _, file := range files {
			must(0, os.WriteFile(path, file, 0o600))
			w.answers("search *b", "lib-1", note)
			w.answers("whoneeds __glibc", "lib-1", note)
			if w.index(); !strings.Contains(w.Notes(), note) || !bytes.Equal(must(os.ReadFile(path)), good) {
				t.Errorf("it was not repaired: %s", w.Notes())
			}
		}
	}
	// Damage to the reverse dependencies does not concern a search.
	reverse := slices.Clone(good)
	reverse[bytes.LastIndex(good, []byte("__glibc >="))] ^= 1
	must(0, os.WriteFile(path, reverse, 0o600))
	w.answers("search *b", "lib-1", "")
	w.answers("whoneeds __glibc", "lib-1", "is damaged")
}

func TestTruncationInTheMiddleOfAnAnswer(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be truncated")
	}
	w := emptyWorld(t)
	var records []publishtest.Record
	// More batches than are read ahead.
	for i := range 1024 * (2*runtime.GOMAXPROCS(0) + 2) {
		records = append(records, record(linux, fmt.Sprint("p", i/1024), fmt.Sprint(i)))
	}
	w.Add(records...)
	path := w.index().Path
	matches, err := w.ask("search *", query.Question{}, func() { must(0, os.Truncate(path, 0)) })
	if err != nil || len(matches) != len(records) || strings.Count(w.Notes(), "is damaged") != 1 {
		t.Errorf("%d matches, %v, %q", len(matches), err, w.Notes())
	}
}

func TestAForgedShardFailsAndKeepsTheOldIndex(t *testing.T) {
	w := newWorld(t)
	path := w.index().Path
	good, old := must(os.ReadFile(path)), w.Index(linux).Shards[0]
	w.Add(record(linux, "app", "4"))
	w.Put(layout.Shard(linux, w.Index(linux).Shards[0].SHA256), w.File(layout.Shard(linux, old.SHA256)))
	w.fails("search app", fault.Verification)
	w.fails("whoneeds ssl", fault.Verification)
	if _, err := w.update(); !errors.Is(err, fault.Verification) || !bytes.Equal(must(os.ReadFile(path)), good) {
		t.Errorf("got %v", err)
	}
}

func TestOwnedPackagesComeFromTheirOwners(t *testing.T) {
	w := newWorld(t)
	stale := w.Index(linux).Shards[1]
	w.Add(record(linux, "lib", "2"))
	honest := w.Index(linux)
	w.SignIndex(linux, honest.Apply(shard.Index{Info: honest.Info, Shards: []shard.Entry{stale}}))
	w.index()
	w.answers("search l*", "lib-1", "")

	w.Claim("lib")
	w.answers("search l*", "lib-1 lib-2", "")
	if r := w.index(); r.ShardsRead != 1 {
		t.Errorf("%+v", r)
	}
	w.answers("search l*", "lib-1 lib-2", "")
	if len(w.Requests("packages/lib/")) == 0 {
		t.Error("a package on which the catalog disagrees was not checked again")
	}
}
