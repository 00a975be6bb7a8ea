package publish_test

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
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// backUp copies a file or folder of a repo, and returns the way back to that state.
func backUp(t *testing.T, c *publishtest.Channel, name string) (restore func()) {
	succeed(t, c.Close())
	saved := filepath.Join(t.TempDir(), "saved")
	succeed(t, os.CopyFS(saved, os.DirFS(c.Dir)))
	c.Publisher = c.Open(nil)
	return func() {
		succeed(t, c.Close())
		for _, path := range checked(filepath.Glob(filepath.Join(c.Dir, name+"*")))(t) {
			succeed(t, os.RemoveAll(path))
		}
		for _, path := range checked(filepath.Glob(filepath.Join(saved, name+"*")))(t) {
			succeed(t, os.Rename(path, filepath.Join(c.Dir, filepath.Base(path))))
		}
		c.Publisher = c.Open(nil)
	}
}

func loseLedger(t *testing.T, c *publishtest.Channel) {
	succeed(t, c.Close())
	for _, path := range checked(filepath.Glob(filepath.Join(c.Dir, "ledger.db*")))(t) {
		succeed(t, os.Remove(path))
	}
}

func agree(publish.Recovery) (bool, error) { return true, nil }

func recoverChannel(t *testing.T, c *publishtest.Channel) publish.Recovery {
	t.Helper()
	result := checked(publish.Recover(t.Context(), c.Dir, publish.RecoverOptions{Confirm: agree}, c.Options()))(t)
	c.Publisher = c.Open(nil)
	return result
}

func TestRecoverFromALostLedger(t *testing.T) {
	c := publishtest.New(t)
	odd := made(linux, "app", "9")
	odd.FileName = "weird.conda"
	c.Add(append(chain, odd, made(linux, "gone", "1"))...)
	checked(tryRetract(t, c.Publisher, publish.Remove, "gone"))(t)
	checked(tryRetract(t, c.Publisher, publish.Deprecate, "lib/1"))(t)
	checked(tryPatch(t, c.Publisher, linux, `{"packages.conda": {"app-1-0.conda": {"license": "MIT"}, "app-2-0.conda": {"license": "BSD"}}}`))(t)
	names := []string{"app", "lib", "base", "gone"}
	warm := watch(t, c)
	want := agreed(t, c, warm, names...)
	loseLedger(t, c)
	c.Advance(30 * 24 * time.Hour)

	before := treeHashes(t, c)
	declined := checked(publish.Recover(t.Context(), c.Dir, publish.RecoverOptions{Confirm: func(publish.Recovery) (bool, error) { return false, nil }}, c.Options()))(t)
	if _, err := publish.Open(t.Context(), c.Dir, c.Options()); declined.Adopted || !errors.Is(err, fault.Input) || !maps.Equal(before, treeHashes(t, c)) {
		t.Fatalf("adopted without consent: %+v, %v", declined, err)
	}
	if result := recoverChannel(t, c); result.Packages != 3 || result.Records != 3 || !maps.Equal(agreed(t, c, warm, names...), want) {
		t.Fatalf("recovered %+v", result)
	}
	if _, advanced := treeHashes(t, c)["tuf/packages/base/1001.targets.json"]; !advanced {
		t.Error("versions were not advanced by the margin")
	}
	if report := c.Add(chain...); len(report.Packages) > 0 {
		t.Errorf("the same input again signed %v", report.Packages)
	}
	c.Add(made(linux, "app", "2"), made(linux, "gone", "2"))
	checked(tryRetract(t, c.Publisher, publish.Undeprecate, "lib"))(t)
	checked(tryRetract(t, c.Publisher, publish.Remove, "weird.conda"))(t)
	c.Advance(time.Second)
	checked(c.GC(t.Context(), 0, false))(t)
	got := agreed(t, c, warm, names...)
	if len(got) != 5 || !strings.Contains(got["linux-64/app-2-0.conda"], "BSD") || !strings.Contains(got["linux-64/lib-1-0.conda"], "base") {
		t.Errorf("patches or deprecations were lost: %v", got)
	}
	if _, left := treeHashes(t, c)["tuf/packages/app/1.targets.json"]; left {
		t.Error("gc does not know what was superseded before")
	}
}

// fleetdm/fleet#14178.
func TestAnOutdatedLedgerRefusesUntilRecovered(t *testing.T) {
	for _, owesWrites := range []bool{false, true} {
		c := publishtest.New(t)
		c.Add(chain...)
		if owesWrites {
			_, _ = tryPublish(t, c.Open(storetest.FailAt(folderOf(t, c), 1)), publish.AddOptions{}, made(linux, "lib", "1.5"))
		}
		restore := backUp(t, c, "ledger.db")
		c.Add(made(linux, "lib", "2"), made(linux, "new", "1"))
		names := []string{"app", "lib", "base", "new"}
		warm := watch(t, c)
		want, before := warm.verified(t, names...), treeHashes(t, c)
		restore()

		_, publishErr := tryPublish(t, c.Publisher, publish.AddOptions{}, made(linux, "app", "2"))
		_, renewErr := c.Renew(t.Context(), true)
		_, reindexErr := c.Reindex(t.Context(), publish.ReindexOptions{})
		for _, err := range []error{publishErr, renewErr, reindexErr} {
			if !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), "tufshard recover") || !strings.Contains(err.Error(), "stolen") {
				t.Errorf("got %v", err)
			}
		}
		if !maps.Equal(before, treeHashes(t, c)) {
			t.Fatal("the outdated ledger changed the tree")
		}
		differences := fmt.Sprint(recoverChannel(t, c).Differences)
		if !strings.Contains(differences, "added: linux-64/lib-2-0.conda") || !strings.Contains(differences, "packages/new not in the ledger") {
			t.Errorf("the differences are %s", differences)
		}
		if got := agreed(t, c, warm, names...); !maps.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestRecoverLowersNothingWhenTheTreeIsTheOlder(t *testing.T) {
	c := publishtest.New(t)
	c.Add(chain...)
	restore := backUp(t, c, "public")
	c.Add(made(linux, "new", "1"))
	checked(c.Renew(t.Context(), true))(t)
	warm := watch(t, c)
	want := warm.verified(t, "app", "new")
	shardOfNew := treeFile(c, shardFile(t, c, linux, "new"))
	data := checked(os.ReadFile(shardOfNew))(t)
	restore()
	succeed(t, os.WriteFile(shardOfNew, data, 0o644))
	recoverChannel(t, c)
	if got := warm.verified(t, "app", "new"); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func savedAudit(t *testing.T, c *publishtest.Channel) string {
	file := filepath.Join(t.TempDir(), "audit")
	succeed(t, audit.Check(t.Context(), audit.Options{Channel: c.Public, Root: c.Root, At: c.Now(), Save: file}))
	return file
}

func TestRecoverHeedsASavedAudit(t *testing.T) {
	c := publishtest.New(t)
	since := func(file string) (string, error) {
		result, err := publish.Recover(t.Context(), c.Dir, publish.RecoverOptions{Confirm: agree, Since: file}, c.Options())
		return fmt.Sprint(result.Differences), err
	}
	c.Add(chain...)
	early := savedAudit(t, c)
	checked(tryPublish(t, c.Publisher, publish.AddOptions{Replace: true}, publishtest.Record{
		Subdir: linux, Name: "lib", Version: "1", Build: "0", SHA256: strings.Repeat("ee", 32), FileName: "lib-1-0.conda",
	}, made(linux, "lib", "2"), made(linux, "new", "1")))(t)
	restore := backUp(t, c, "[lp]") // the ledger and the tree
	differences := checked(since(early))(t)
	for _, want := range []string{"ALTERED: linux-64/lib-1-0.conda; added: linux-64/lib-2-0.conda", "packages/new not in the saved audit"} {
		if !strings.Contains(differences, want) {
			t.Errorf("%s lacks %q", differences, want)
		}
	}

	// Clients have seen versions that are a margin ahead of the backup.
	c.Add(made(linux, "app", "2"))
	warm, late := watch(t, c), savedAudit(t, c)
	warm.verified(t, "app")
	c.Advance(200 * 24 * time.Hour)
	checked(c.Renew(t.Context(), false))(t)
	withNewRoots := savedAudit(t, c)
	restore()
	if _, err := since(withNewRoots); !errors.Is(err, fault.Verification) {
		t.Errorf("a root that clients have seen is lost: %v", err)
	}
	if _, err := since(savedAudit(t, publishtest.New(t))); !errors.Is(err, fault.Input) {
		t.Errorf("another channel's audit: %v", err)
	}
	if differences := checked(since(late))(t); !strings.Contains(differences, "what changed since is lost") {
		t.Errorf("the differences are %s", differences)
	}
	warm.verified(t, "app")
}

func TestRecoverRefusesWhatDoesNotVerify(t *testing.T) {
	c, other := publishtest.New(t), publishtest.New(t)
	c.Add(chain...)
	other.Add(made(linux, "app", "1", "evil"))
	loseLedger(t, c)
	app := layout.Package("app").Dir()
	for _, swap := range []map[string]string{
		{shardFile(t, c, linux, "app"): shardFile(t, other, linux, "app")},
		{app + "/timestamp.json": app + "/timestamp.json", app + "/bundle.msgpack.zst": app + "/bundle.msgpack.zst"},
		{"tuf/top/2.snapshot.json": "tuf/top/2.snapshot.json", "tuf/top/bundle.msgpack.zst": "tuf/top/bundle.msgpack.zst"},
	} {
		honest := map[string][]byte{}
		for ours, theirs := range swap {
			honest[ours] = checked(os.ReadFile(treeFile(c, ours)))(t)
			succeed(t, os.WriteFile(treeFile(c, ours), checked(os.ReadFile(treeFile(other, theirs)))(t), 0o644))
		}
		if result, err := publish.Recover(t.Context(), c.Dir, publish.RecoverOptions{Confirm: agree}, c.Options()); !errors.Is(err, fault.Verification) || result.Adopted {
			t.Errorf("with %v: %v", swap, err)
		}
		for path, data := range honest {
			succeed(t, os.WriteFile(treeFile(c, path), data, 0o644))
		}
	}
}

func TestRecoverAfterACrashAtAnyWrite(t *testing.T) {
	names := []string{"app", "lib", "base", "new"}
	more := []publishtest.Record{made(linux, "new", "1"), made(linux, "lib", "2")}
	for n := 1; ; n += 2 {
		c := publishtest.New(t)
		c.Add(chain...)
		warm := watch(t, c)
		failing := storetest.FailAt(folderOf(t, c), n)
		crashed := c.Open(failing)
		_, _ = tryPublish(t, crashed, publish.AddOptions{}, more...)
		if succeed(t, crashed.Close()); !failing.Failed() {
			return
		}
		warm.verified(t, names...)
		loseLedger(t, c)

		// The recovery is interrupted too.
		options := c.Options()
		options.Store = storetest.FailAt(folderOf(t, c), n)
		_, _ = publish.Recover(t.Context(), c.Dir, publish.RecoverOptions{Confirm: agree}, options)
		warm.verified(t, names...)
		recoverChannel(t, c)
		c.Advance(time.Minute) // so that no role comes out the same by chance
		c.Add(more...)
		if got := agreed(t, c, warm, names...); len(got) != 5 {
			t.Fatalf("write %d: %v", n, got)
		}
	}
}
