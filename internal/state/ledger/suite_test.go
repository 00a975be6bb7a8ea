package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
)

func sqliteFile(t testing.TB) string { return filepath.Join(t.TempDir(), "odd ?#% name.db") }

func TestSQLite(t *testing.T) { runSuite(t, sqliteFile) }

// runSuite is the same for both databases.
func runSuite(t *testing.T, location func(testing.TB) string) {
	for name, test := range map[string]func(*testing.T, *Ledger){
		"state": testState, "revision": testRevision, "pending": testPending, "spool": testSpool, "repodata": testRepodata,
		"retired": testRetired, "tokens": testTokens, "enqueue": testEnqueue, "settle": testSettle, "stages": testStages,
		"deletions": testDeletions, "minted": testMinted,
	} {
		t.Run(name, func(t *testing.T) {
			l := open(t, location(t))
			check(t, l.Commit(t.Context(), &Commit{Channel: &Channel{ID: "id"}}))
			test(t, l)
		})
	}
	t.Run("migration", func(t *testing.T) { testMigration(t, location(t)) })
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got the error %v, want %v", err, want)
	}
}

func open(t testing.TB, location string) *Ledger {
	t.Helper()
	l, err := Open(t.Context(), location, true)
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func commit(t testing.TB, l *Ledger, c Commit) {
	t.Helper()
	if c.Channel == nil {
		c.Channel = must(l.Channel(t.Context()))
	}
	check(t, l.Commit(t.Context(), &c))
}

func at(seconds int64) time.Time { return time.Unix(1_800_000_000+seconds, 0).UTC() }

func repoDue(path layout.Repo, due int64) *Repo {
	stamp := Stamp{Version: 1, Expires: at(due + 100).Unix()}
	return &Repo{Path: path, Due: at(due), Roots: []Root{{Stamp: stamp}}, Targets: stamp, Snapshot: stamp, Timestamp: stamp, Bundle: []byte{0, 255}}
}

func testState(t *testing.T, l *Ledger) {
	ctx := t.Context()
	channel := must(l.Channel(ctx))
	channel.Subdirs = map[string]*Subdir{"noarch": {CreatedAt: at(5)}}
	repos := []*Repo{repoDue(layout.Top, 1)}
	var paths []layout.Repo
	for i := range RepoPage + 1 {
		paths = append(paths, layout.Package(fmt.Sprint("p", i)))
		repos = append(repos, repoDue(paths[i], 10))
	}
	bin, key := Bin{Name: "bin-0", Stamp: Stamp{2, at(50).Unix()}, Due: at(0), Data: []byte("bin")}, FileKey{"noarch", "ödd.conda"}
	commit(t, l, Commit{
		Channel: channel, Repos: repos, Bins: []Bin{bin}, Tasks: map[TaskKind][]Item{WriteHints: {{Name: "p1"}}},
		Changed: map[string][]string{"noarch": {"p1"}}, OddFiles: map[FileKey]string{key: "p1"}, Journal: []Entry{{Time: at(0), Actor: "me", Action: "x"}},
	})
	equal(t, must(l.Channel(ctx)), channel)
	equal(t, must(l.Repos(ctx, "packages/none", paths[7])), map[layout.Repo]*Repo{paths[7]: repos[8]})
	equal(t, len(must(l.Repos(ctx, paths...))), len(paths))
	visited := 0
	check(t, l.EachRepo(ctx, func(*Repo) error { visited++; return nil }))
	equal(t, visited, len(repos))
	equal(t, must(l.Packages(ctx)), len(paths))
	lastRepo, lastBin, err := l.LastExpiries(ctx)
	check(t, err)
	equal(t, []time.Time{lastRepo, lastBin}, []time.Time{repos[1].Timestamp.Time(), at(50)})
	equal(t, must(l.Bins(ctx, []string{"bin-0"})), []Bin{bin})
	equal(t, must(l.BinsDue(ctx, at(0))), []string{"bin-0"})
	equal(t, must(l.FirstDue(ctx)), at(0))
	equal(t, must(l.NextExpiry(ctx)), at(50))
	equal(t, must(l.ChangedNames(ctx, "noarch")), map[string]time.Time{"p1": at(5)})
	equal(t, must(l.OddFiles(ctx)), map[FileKey]string{key: "p1"})
	equal(t, must(l.Journal(ctx, 5)), []Entry{{ID: 1, Time: at(0), Actor: "me", Action: "x"}})
	equal(t, must(l.Backlog(ctx)), Backlog{Hints: true})

	tasks := must(l.Tasks(ctx, WriteHints, 5))
	equal(t, tasks[0].Items, []Item{{Name: "p1"}})
	commit(t, l, Commit{DoneTasks: []int64{tasks[0].ID}, OddFiles: map[FileKey]string{key: ""}, DropBins: true})
	equal(t, len(must(l.Tasks(ctx, WriteHints, 5)))+len(must(l.OddFiles(ctx)))+len(must(l.BinsDue(ctx, at(0)))), 0)
}

func testRevision(t *testing.T, l *Ledger) {
	ctx := t.Context()
	is(t, l.Commit(ctx, &Commit{Channel: &Channel{ID: "another"}}), ErrStale)
	var winners atomic.Int32
	var racers sync.WaitGroup
	for range 8 {
		racers.Go(func() {
			if err := l.Commit(ctx, &Commit{Channel: &Channel{Revision: 1}, Journal: []Entry{{}}}); err == nil {
				winners.Add(1)
			} else {
				is(t, err, ErrStale)
			}
		})
	}
	racers.Wait()
	// The last part of a commit fails, and the others must not stay.
	must(l.exec(ctx, sqlf(`DROP TABLE changes`)))
	err := l.Commit(ctx, &Commit{Channel: &Channel{Revision: 2}, Journal: []Entry{{}}, Settled: []Settlement{{ID: 1, State: Signed}}})
	equal(t, strings.Contains(fmt.Sprint(err), "changes"), true)
	equal(t, []int{int(winners.Load()), len(must(l.Journal(ctx, 9))), int(must(l.Channel(ctx)).Revision)}, []int{1, 1, 2})
}

func testPending(t *testing.T, l *Ledger) {
	ctx := t.Context()
	pending := Pending{Writes: []Write{{Path: "a", Data: bytes.Repeat([]byte{1, 0}, partSize)}, {Path: "b", Data: []byte{2}}}, Deletes: [][]string{{"c"}}}
	commit(t, l, Commit{Pending: pending})
	if !reflect.DeepEqual(*must(l.Pending(ctx, 2)), pending) || !must(l.Backlog(ctx)).Unindexed {
		t.Error("the pending writes differ")
	}
	check(t, l.StillPending(ctx, 2))
	is(t, l.Commit(ctx, &Commit{Channel: must(l.Channel(ctx))}), ErrStale)
	check(t, l.ClearPending(ctx, 2))
	is(t, l.StillPending(ctx, 2), ErrStale)
	commit(t, l, Commit{})
}

func testSpool(t *testing.T, l *Ledger) {
	ctx := t.Context()
	for _, size := range []int{0, 1, partSize, 2*partSize + 1} {
		name, data := fmt.Sprint(size), bytes.Repeat([]byte("0\x0023456"), size)[:size]
		check(t, l.Spool(ctx, name, bytes.NewReader(data), at(int64(size))))
		var got bytes.Buffer
		if check(t, l.Unspool(ctx, name, &got)); !bytes.Equal(got.Bytes(), data) {
			t.Errorf("%d bytes came back as %d others", size, got.Len())
		}
	}
	equal(t, must(l.SpooledBefore(ctx, at(1))), []string{"0"})
	check(t, l.DropSpooled(ctx, []string{"1"}))
	is(t, l.Unspool(ctx, "1", io.Discard), fs.ErrNotExist)
	equal(t, []bool{must(l.HasSpooled(ctx, "0")), must(l.HasSpooled(ctx, "1"))}, []bool{true, false})
	cutOff := io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF))
	is(t, l.Spool(ctx, "cut", cutOff, at(0)), io.ErrUnexpectedEOF)
}

func testRepodata(t *testing.T, l *Ledger) {
	ctx := t.Context()
	check(t, l.ClaimRepodata(ctx, "noarch", at(1)))
	check(t, l.ClaimRepodata(ctx, "noarch", at(2)))
	is(t, l.ClaimRepodata(ctx, "noarch", at(1)), ErrStale)
	check(t, l.RepodataWritten(ctx, "noarch", at(2), []byte("parts")))
	equal(t, must(l.RepodataContents(ctx, "noarch")), []byte("parts"))
	equal(t, must(l.Repodata(ctx, "noarch")), Repodata{at(2), at(2)})
	check(t, l.RepodataWritten(ctx, "noarch", at(1), nil))
	equal(t, must(l.Repodata(ctx, "noarch")), Repodata{at(2), fromMilli(0)})
	check(t, l.ForgetRepodata(ctx, "noarch"))
	equal(t, must(l.Repodata(ctx, "noarch")), Repodata{})
}

func testRetired(t *testing.T, l *Ledger) {
	ctx := t.Context()
	index := Retired{"noarch/0.repodata_shards.msgpack.zst", layout.Catalog, at(3)}
	all := []Retired{{"z", "packages/z", at(1)}, {"a1", "packages/a", at(2)}, {"a2", "packages/a", at(2)}, index, {"role", layout.Catalog, at(3)}}
	commit(t, l, Commit{Retired: all})
	equal(t, len(must(l.RetiredBefore(ctx, at(2), "a1"))), 2)
	page := must(l.LongestRetired(ctx, at(9), 2))
	equal(t, []any{page[0], len(page)}, []any{all[0], 3})
	equal(t, must(l.RetiredIndexes(ctx, at(9), 9)), []Retired{index})
	commit(t, l, Commit{Collected: []string{"a1"}})
	equal(t, must(l.Retired(ctx, []string{"a1", "a2"})), all[2:3])
}

func testMigration(t *testing.T, location string) {
	ctx, all := t.Context(), migrations
	migrations = all[:1]
	old, err := Open(ctx, location, true)
	migrations = all
	check(t, err)
	defer old.Close()
	commit(t, old, Commit{Channel: &Channel{ID: "kept"}})

	var racers sync.WaitGroup
	for range 4 {
		racers.Go(func() {
			if l, err := Open(ctx, location, false); err != nil {
				t.Error(err)
			} else {
				_ = l.Close()
			}
		})
	}
	racers.Wait()
	l := open(t, location)
	equal(t, must(l.Channel(ctx)).ID, "kept")
	equal(t, enqueue(t, l, Change{Name: "a"}).ID, 1)

	must(l.exec(ctx, sqlf(`INSERT INTO schema_version VALUES ($1)`, len(all)+1)))
	if _, err := Open(ctx, location, false); err == nil || !strings.Contains(err.Error(), "upgrade tufshard") {
		t.Errorf("a newer schema: %v", err)
	}
}

func TestMissingAndMalformedLedgers(t *testing.T) {
	_, err := Open(t.Context(), sqliteFile(t), false)
	is(t, err, ErrEmpty)
	_, err = open(t, sqliteFile(t)).Channel(t.Context())
	is(t, err, ErrEmpty)
	if _, err := Open(t.Context(), "postgres://user:hunter2@127.0.0.1:port/x", false); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("a malformed URL: %v", err)
	}
}

func sorted(ids []int64) []int64 { return slices.Sorted(slices.Values(ids)) }
