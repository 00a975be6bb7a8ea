package release_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

// undoing is a channel of real archives.
type undoing struct {
	*testing.T
	c    *publishtest.Channel
	warm treetest.Watcher
}

func newUndoing(t *testing.T) undoing {
	t.Parallel()
	c := publishtest.New(t)
	return undoing{t, c, treetest.Watch(t, c)}
}

func (u undoing) publish(options release.AddOptions, name, version string, size int64) (release.Report, error) {
	u.c.Advance(time.Second)
	batch := treetest.Checked(ingest.Read(u.Context(), []string{treetest.ArchiveOf(u, name, version, size)}, ingest.Options{Now: u.c.Now()}))(u)
	defer batch.Close()
	return release.Publish(u.Context(), u.c.Publisher, batch, options)
}

// add returns its line of the journal.
func (u undoing) add(name, version string, size int64) int64 {
	u.Helper()
	treetest.Checked(u.publish(release.AddOptions{Replace: true}, name, version, size))(u)
	return u.last()
}

func (u undoing) retract(action release.Action, selector string) int64 {
	u.Helper()
	treetest.Checked(treetest.TryRetract(u, u.c.Publisher, action, selector))(u)
	return u.last()
}

func (u undoing) last() int64 { return treetest.Checked(u.c.Ledger.Journal(u.Context(), 1))(u)[0].ID }

func (u undoing) state() treetest.Listing { return treetest.Agreed(u, u.c, u.warm, "a", "b") }

// undo insists on a refusal that changes nothing, or with no words on success.
func (u undoing) undo(id int64, refusal string) {
	u.Helper()
	before := treetest.Hashes(u, u.c)
	_, err := release.Undo(u.Context(), u.c.Publisher, release.UndoOptions{Entry: id})
	if refusal == "" {
		treetest.Succeed(u, err)
	} else if !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), refusal) || !maps.Equal(before, treetest.Hashes(u, u.c)) {
		u.Fatalf("got %v, want %q and no change", err, refusal)
	}
}

func (u undoing) isAt(want treetest.Listing) {
	u.Helper()
	if got := u.state(); !maps.Equal(got, want) {
		u.Fatalf("the channel has %v\nwant %v", got, want)
	}
	treetest.Succeed(u, audit.Check(u.Context(), audit.Options{Channel: u.c.Public, Root: u.c.Root, At: u.c.Now(), Archives: true}))
}

func (u undoing) collect(keep time.Duration) {
	u.c.Advance(time.Second)
	treetest.Checked(upkeep.GC(u.Context(), u.c.Publisher, keep, false))(u)
}

func TestEachUndoRestoresTheRecordsExactly(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			u, random := newUndoing(t), rand.New(rand.NewPCG(seed, 2))
			var earlier []treetest.Listing
			undos := 0
			for range 36 {
				name, version := pick(random, "a", "b"), fmt.Sprint(random.IntN(2))
				before, entry := u.state(), u.last()
				var err error
				switch step := random.IntN(10); {
				case step < 3 && len(earlier) > 0:
					u.collect(time.Hour)
					u.undo(0, "")
					u.isAt(earlier[len(earlier)-1])
					earlier, undos = earlier[:len(earlier)-1], undos+1
					continue
				case step < 7:
					_, err = u.publish(release.AddOptions{Replace: true, Sync: step == 6}, name, version, 100*(1+random.Int64N(3)))
				case step < 9:
					_, err = treetest.TryRetract(t, u.c.Publisher, pick(random, release.Remove, release.Deprecate, release.Undeprecate), pick(random, name, name+"/"+version))
				default:
					_, err = treetest.TryPatch(t, u.c.Publisher, treetest.Linux, fmt.Sprintf(`{"packages.conda":{"%s-0-0.conda":{"license":"x"}},"remove":["b-%s-0.conda"]}`, name, version))
				}
				if !errors.Is(err, fault.Input) {
					treetest.Succeed(t, err)
				}
				if u.last() != entry {
					earlier = append(earlier, before)
				}
			}
			for _, want := range slices.Backward(earlier) {
				u.undo(0, "")
				u.isAt(want)
			}
			if u.undo(0, "left to undo"); undos == 0 {
				t.Error("no undo came between the changes")
			}
		})
	}
}

func TestAnEarlierChangeIsUndoneOnlyIfItsFilesAreAsItLeftThem(t *testing.T) {
	u := newUndoing(t)
	u.add("a", "2", 100)
	only2 := u.state()
	first := u.add("a", "1", 100)
	hidden := u.retract(release.Deprecate, "a/1")
	other := u.add("a", "3", 100)
	all := u.state()
	u.undo(first, fmt.Sprintf("linux-64/a-1-0.conda has been deprecated since, by %d", hidden))
	u.undo(hidden, "")
	u.undo(hidden, "undone already")
	u.undo(u.last(), "") // a redo
	u.isAt(all)
	u.undo(0, "")
	u.undo(first, "")
	u.undo(other, "")
	u.isAt(only2)
	u.undo(1, "no change to records")
	u.undo(999, "no entry 999")

	var told []string
	for _, entry := range treetest.Checked(u.c.Ledger.JournalOf(t.Context(), "a", 3))(t) {
		told = append(told, fmt.Sprint(entry.Actor, " ", entry.Action, " ", entry.Edits[0].Files[0].What, " ", entry.Edits[0].Files[0].File))
	}
	if want := []string{"test undo removed a-3-0.conda", "test undo removed a-1-0.conda", "test undo undeprecated a-1-0.conda"}; !slices.Equal(told, want) {
		t.Errorf("the journal says %q", told)
	}
}

func TestUndoSaysWhatGCHasTaken(t *testing.T) {
	u := newUndoing(t)
	u.add("a", "1", 100)
	u.add("a", "2", 100)
	added := u.add("b", "1", 100)
	replaced, removed := u.add("a", "1", 200), u.retract(release.Remove, "a/2")
	treetest.Checked(treetest.TryPatch(t, u.c.Publisher, treetest.Linux, `{"remove":["x-1-0.conda"]}`))(t)
	older := u.last()
	treetest.Checked(treetest.TryPatch(t, u.c.Publisher, treetest.Linux, `{"remove":["x-2-0.conda"]}`))(t)
	u.undo(older, "patches of linux-64 have changed since")
	u.collect(0)
	u.undo(0, "gc has deleted the earlier patch instructions")
	u.undo(replaced, "gc has deleted the earlier records and archives of a-1-0.conda")
	u.undo(removed, "of a-2-0.conda")
	if left, _ := filepath.Glob(treetest.File(u.c, "linux-64/replaced/*")); len(left) > 0 {
		t.Errorf("gc has left %v", left)
	}
	u.undo(added, "")
	if !strings.Contains(strings.Join(u.c.Warnings(), "\n"), "timestamps last 168h") {
		t.Errorf("a short keep gave the warnings %q", u.c.Warnings())
	}
}

func TestAFileNameThatComesBackWithOtherBytes(t *testing.T) {
	u := newUndoing(t)
	u.add("a", "1", 100)
	u.retract(release.Remove, "a")
	u.add("a", "1", 100)
	original := u.state()
	if u.retract(release.Remove, "a"); len(u.c.Warnings()) > 0 {
		t.Errorf("the same bytes gave %q", u.c.Warnings())
	}
	if u.add("a", "1", 200); len(u.c.Warnings()) != 1 || !strings.Contains(u.c.Warnings()[0], "a-1-0.conda in linux-64 was removed, and comes back") {
		t.Errorf("other bytes gave %q", u.c.Warnings())
	}
	u.undo(0, "")
	kept := treetest.Checked(filepath.Glob(treetest.File(u.c, "linux-64/replaced/*")))(t)[0]
	restore := u.c.Put("linux-64/replaced/"+filepath.Base(kept), []byte("forged"))
	if _, err := release.Undo(t.Context(), u.c.Publisher, release.UndoOptions{}); !errors.Is(err, fault.Verification) {
		t.Errorf("an altered copy gave %v", err)
	}
	restore()
	u.undo(0, "")
	u.isAt(original)
}

func TestACommandOfSeveralCommitsIsUndoneWhole(t *testing.T) {
	u := newUndoing(t)
	var records []publishtest.Record
	for i := range 2100 {
		records = append(records, treetest.Record(treetest.Linux, fmt.Sprint("p", i), "1"))
	}
	u.c.Add(records...)
	entries := treetest.Checked(u.c.Ledger.EntriesOf(t.Context(), u.last()))(t)
	undone := treetest.Checked(release.Undo(t.Context(), u.c.Publisher, release.UndoOptions{DryRun: true}))(t)
	if len(entries) < 2 || undone.Removed != len(records) || undone.Entry.ID != entries[0].ID {
		t.Errorf("of %d entries, it would take back %d files under %d", len(entries), undone.Removed, undone.Entry.ID)
	}
}

func TestLargeRemovalsAreRefusedOrAskedAbout(t *testing.T) {
	u := newUndoing(t)
	var records []publishtest.Record
	for i := range 12 {
		records = append(records, treetest.Record(treetest.Linux, fmt.Sprint("p", i/4), fmt.Sprint(i)))
	}
	u.c.Add(records...)
	before := treetest.Hashes(t, u.c)
	_, syncErr := treetest.TryPublish(t, u.c.Publisher, release.AddOptions{Sync: true, AskFirst: true}, records[4:]...)
	_, removeErr := release.Retract(t.Context(), u.c.Publisher, release.Remove, []string{"p0"}, release.RetractOptions{AskFirst: true})
	for _, err := range []error{syncErr, removeErr} {
		if much, ok := errors.AsType[*release.MuchRemoved](err); !ok || *much != (release.MuchRemoved{Subdir: treetest.Linux, Removed: 4, Total: 12}) {
			t.Errorf("asking first gave %v", err)
		}
	}
	u.c.Config.MaxRemove = new(3)
	u.undo(0, "the limit is 3")
	_, syncErr = treetest.TryPublish(t, u.c.Publisher, release.AddOptions{Sync: true}, records[4:]...)
	_, removeErr = treetest.TryRetract(t, u.c.Publisher, release.Remove, "p0")
	if !errors.Is(syncErr, fault.Input) || !errors.Is(removeErr, fault.Input) || !maps.Equal(before, treetest.Hashes(t, u.c)) {
		t.Errorf("over the limit: %v, %v", syncErr, removeErr)
	}
	treetest.Checked(treetest.TryPublish(t, u.c.Publisher, release.AddOptions{Sync: true, AskFirst: true}, records[3:]...))(t)
}
