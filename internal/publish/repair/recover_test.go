package repair_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// backUp copies a file or folder of a repo, and returns the way back to that state.
func backUp(t *testing.T, c *publishtest.Channel, name string) (restore func()) {
	treetest.Succeed(t, c.Close())
	saved := filepath.Join(t.TempDir(), "saved")
	treetest.Succeed(t, os.CopyFS(saved, os.DirFS(c.Dir)))
	c.Publisher = c.Open(nil)
	return func() {
		treetest.Succeed(t, c.Close())
		for _, path := range treetest.Checked(filepath.Glob(filepath.Join(c.Dir, name+"*")))(t) {
			treetest.Succeed(t, os.RemoveAll(path))
		}
		for _, path := range treetest.Checked(filepath.Glob(filepath.Join(saved, name+"*")))(t) {
			treetest.Succeed(t, os.Rename(path, filepath.Join(c.Dir, filepath.Base(path))))
		}
		c.Publisher = c.Open(nil)
	}
}

func loseLedger(t *testing.T, c *publishtest.Channel) {
	treetest.Succeed(t, c.Close())
	for _, path := range treetest.Checked(filepath.Glob(filepath.Join(c.Dir, "ledger.db*")))(t) {
		treetest.Succeed(t, os.Remove(path))
	}
}

func agree(repair.Recovery) (bool, error) { return true, nil }

func recoverChannel(t *testing.T, c *publishtest.Channel) repair.Recovery {
	t.Helper()
	result := treetest.Checked(repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: agree}, c.Options()))(t)
	c.Publisher = c.Open(nil)
	return result
}

func TestRecoverFromALostLedger(t *testing.T) {
	c := publishtest.New(t)
	odd := treetest.Record(treetest.Linux, "app", "9")
	odd.FileName = "weird-1-0.conda"
	c.Add(append(treetest.Chain, odd, treetest.Record(treetest.Linux, "gone", "1"))...)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "gone"))(t)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Deprecate, "lib/1"))(t)
	treetest.Checked(treetest.TryPatch(t, c.Publisher, treetest.Linux, `{"packages.conda": {"app-1-0.conda": {"license": "MIT"}, "app-2-0.conda": {"license": "BSD"}}}`))(t)
	names := []string{"app", "lib", "base", "gone"}
	warm := treetest.Watch(t, c)
	want := treetest.Agreed(t, c, warm, names...)
	loseLedger(t, c)
	c.Advance(30 * 24 * time.Hour)

	before := treetest.Hashes(t, c)
	declined := treetest.Checked(repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return false, nil }}, c.Options()))(t)
	if _, err := txn.Open(t.Context(), c.Dir, c.Options()); declined.Adopted || !errors.Is(err, fault.Input) || !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Fatalf("adopted without consent: %+v, %v", declined, err)
	}
	if result := recoverChannel(t, c); result.Packages != 3 || result.Records != 3 || !maps.Equal(treetest.Agreed(t, c, warm, names...), want) {
		t.Fatalf("recovered %+v", result)
	}
	if _, advanced := treetest.Hashes(t, c)["tuf/packages/base/1001.targets.json"]; !advanced {
		t.Error("versions were not advanced by the margin")
	}
	if report := c.Add(treetest.Chain...); len(report.Packages) > 0 {
		t.Errorf("the same input again signed %v", report.Packages)
	}
	c.Add(treetest.Record(treetest.Linux, "app", "2"), treetest.Record(treetest.Linux, "gone", "2"))
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Undeprecate, "lib"))(t)
	treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, "weird-1-0.conda"))(t)
	c.Advance(time.Second)
	treetest.Checked(upkeep.GC(t.Context(), c.Publisher, 0, false))(t)
	got := treetest.Agreed(t, c, warm, names...)
	if len(got) != 5 || !strings.Contains(got["linux-64/app-2-0.conda"], "BSD") || !strings.Contains(got["linux-64/lib-1-0.conda"], "base") {
		t.Errorf("patches or deprecations were lost: %v", got)
	}
	if _, left := treetest.Hashes(t, c)["tuf/packages/app/1.targets.json"]; left {
		t.Error("gc does not know what was superseded before")
	}
}

// fleetdm/fleet#14178.
func TestAnOutdatedLedgerRefusesUntilRecovered(t *testing.T) {
	for _, owesWrites := range []bool{false, true} {
		c := publishtest.New(t)
		c.Add(treetest.Chain...)
		if owesWrites {
			_, _ = treetest.TryPublish(t, c.Open(storetest.FailAt(treetest.Store(t, c), 1)), release.AddOptions{}, treetest.Record(treetest.Linux, "lib", "1.5"))
		}
		restore := backUp(t, c, "ledger.db")
		c.Add(treetest.Record(treetest.Linux, "lib", "2"), treetest.Record(treetest.Linux, "new", "1"))
		names := []string{"app", "lib", "base", "new"}
		warm := treetest.Watch(t, c)
		want, before := warm.Verified(t, names...), treetest.Hashes(t, c)
		restore()

		_, publishErr := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, treetest.Record(treetest.Linux, "app", "2"))
		_, renewErr := upkeep.Renew(t.Context(), c.Publisher, true)
		_, reindexErr := repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{})
		for _, err := range []error{publishErr, renewErr, reindexErr} {
			if !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), "tufshard recover") || !strings.Contains(err.Error(), "stolen") {
				t.Errorf("got %v", err)
			}
		}
		if !maps.Equal(before, treetest.Hashes(t, c)) {
			t.Fatal("the outdated ledger changed the tree")
		}
		differences := fmt.Sprint(recoverChannel(t, c).Differences)
		if !strings.Contains(differences, "added: linux-64/lib-2-0.conda") || !strings.Contains(differences, "packages/new not in the ledger") {
			t.Errorf("the differences are %s", differences)
		}
		if got := treetest.Agreed(t, c, warm, names...); !maps.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestRecoverLowersNothingWhenTheTreeIsTheOlder(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	restore := backUp(t, c, "public")
	c.Add(treetest.Record(treetest.Linux, "new", "1"))
	treetest.Checked(upkeep.Renew(t.Context(), c.Publisher, true))(t)
	warm := treetest.Watch(t, c)
	want := warm.Verified(t, "app", "new")
	shardOfNew := treetest.File(c, treetest.ShardFile(t, c, treetest.Linux, "new"))
	data := treetest.Checked(os.ReadFile(shardOfNew))(t)
	restore()
	treetest.Succeed(t, os.WriteFile(shardOfNew, data, 0o644))
	recoverChannel(t, c)
	if got := warm.Verified(t, "app", "new"); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func savedAudit(t *testing.T, c *publishtest.Channel) string {
	file := filepath.Join(t.TempDir(), "audit")
	treetest.Succeed(t, audit.Check(t.Context(), audit.Options{Channel: c.Public, Root: c.Root, At: c.Now(), Save: file}))
	return file
}

func TestRecoverHeedsASavedAudit(t *testing.T) {
	c := publishtest.New(t)
	since := func(file string) (string, error) {
		result, err := repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: agree, Since: file}, c.Options())
		return fmt.Sprint(result.Differences), err
	}
	c.Add(treetest.Chain...)
	first := savedAudit(t, c)
	treetest.Checked(treetest.TryPublish(t, c.Publisher, release.AddOptions{Replace: true}, publishtest.Record{
		Subdir: treetest.Linux, Name: "lib", Version: "1", Build: "0", SHA256: strings.Repeat("ee", 32), FileName: "lib-1-0.conda",
	}, treetest.Record(treetest.Linux, "lib", "2"), treetest.Record(treetest.Linux, "new", "1")))(t)
	restore := backUp(t, c, "[lp]") // the ledger and the tree
	differences := treetest.Checked(since(first))(t)
	for _, want := range []string{"ALTERED: linux-64/lib-1-0.conda; added: linux-64/lib-2-0.conda", "packages/new not in the saved audit"} {
		if !strings.Contains(differences, want) {
			t.Errorf("%s lacks %q", differences, want)
		}
	}

	// Clients have seen versions that are a margin ahead of the backup.
	c.Add(treetest.Record(treetest.Linux, "app", "2"))
	warm, late := treetest.Watch(t, c), savedAudit(t, c)
	warm.Verified(t, "app")
	c.Advance(200 * 24 * time.Hour)
	treetest.Checked(upkeep.Renew(t.Context(), c.Publisher, false))(t)
	withNewRoots := savedAudit(t, c)
	restore()
	if _, err := since(withNewRoots); !errors.Is(err, fault.Verification) {
		t.Errorf("a root that clients have seen is lost: %v", err)
	}
	if _, err := since(savedAudit(t, publishtest.New(t))); !errors.Is(err, fault.Input) {
		t.Errorf("another channel's audit: %v", err)
	}
	if differences := treetest.Checked(since(late))(t); !strings.Contains(differences, "what changed since is lost") {
		t.Errorf("the differences are %s", differences)
	}
	warm.Verified(t, "app")
}

func TestRecoverAfterACrashAtAnyWrite(t *testing.T) {
	names := []string{"app", "lib", "base", "new"}
	more := []publishtest.Record{treetest.Record(treetest.Linux, "new", "1"), treetest.Record(treetest.Linux, "lib", "2")}
	for n := 1; ; n += 2 {
		c := publishtest.New(t)
		c.Add(treetest.Chain...)
		warm := treetest.Watch(t, c)
		failing := storetest.FailAt(treetest.Store(t, c), n)
		crashed := c.Open(failing)
		_, _ = treetest.TryPublish(t, crashed, release.AddOptions{}, more...)
		if treetest.Succeed(t, crashed.Close()); !failing.Failed() {
			return
		}
		warm.Verified(t, names...)
		loseLedger(t, c)

		// The recovery is interrupted too.
		options := c.Options()
		options.Store = storetest.FailAt(treetest.Store(t, c), n)
		_, _ = repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: agree}, options)
		warm.Verified(t, names...)
		recoverChannel(t, c)
		c.Advance(time.Minute) // so that no role comes out the same by chance
		c.Add(more...)
		if got := treetest.Agreed(t, c, warm, names...); len(got) != 5 {
			t.Fatalf("write %d: %v", n, got)
		}
	}
}
