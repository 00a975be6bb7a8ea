package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
)

func (f *fixture) stage(name string, r api.Request) api.Change {
	f.t.Helper()
	return f.expect(f.send(r, api.SendOptions{Stage: name}), api.Staged, "")
}

func (f *fixture) catalogVersion() int64 {
	return must(f.Ledger.Repos(f.t.Context(), layout.Catalog))[layout.Catalog].Targets.Version
}

func TestAStageIsInvisibleUntilItsCommit(t *testing.T) {
	f := started(t)
	f.publish(upload("a", "1"))
	member := f.stage("s", f.archive("a", "2"))
	f.stage("s", retract(release.Remove, "a", "3")) // which exists only by the time of the commit
	for i := range 600 {
		f.send(upload(fmt.Sprint("p", i%3), fmt.Sprint(i)), api.SendOptions{Stage: "s"})
	}
	dropped := f.stage("other", f.archive("b", "1"))
	f.publish(upload("a", "3"))
	f.has("a", "1 3")
	f.has("p0", "")
	if _, err := os.Stat(filepath.Join(f.Public, "noarch/a-2-0.conda")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a staged archive is in the tree: %v", err)
	}
	if stages := must(f.admin.Stages(t.Context())); len(stages) != 2 || fmt.Sprint(stages[1].Packages, len(stages[1].Changes)) != "[a p0 p1 p2] 602" {
		t.Errorf("the stages are %+v", stages)
	}

	before := f.catalogVersion()
	if r := f.publish(api.Commit("s")).Result; r.Added != 601 || r.Removed != 1 || r.NewPackages != 3 || f.catalogVersion() != before+1 {
		t.Errorf("the commit did %+v, in %d batches", r, f.catalogVersion()-before)
	}
	f.expect(member, api.Published, "")
	f.has("a", "1 2")

	must(f.admin.DropStage(t.Context(), "other"))
	f.expect(dropped, api.Dropped, "")
	if _, err := f.admin.Send(t.Context(), api.Commit("other"), api.SendOptions{}); !errors.Is(err, fault.Input) || len(f.spooled()) > 0 {
		t.Errorf("committing a dropped stage: %v, with %v spooled", err, f.spooled())
	}
	f.audit(false)
}

func TestAStageIsAllOrNothing(t *testing.T) {
	f := started(t)
	good, refused := f.stage("s", f.archive("a", "1")), f.stage("s", retract(release.Remove, "c", ""))
	for range 2 {
		f.expect(f.send(api.Commit("s"), api.SendOptions{}), api.Failed, fmt.Sprint("change ", refused.ID, ": "))
	}
	f.expect(good, api.Staged, "")
	f.has("a", "")

	f.publish(upload("c", "1"))
	f.publish(api.Commit("s"))
	f.has("a", "1")
	f.expect(refused, api.Published, "")
}

func TestABadUploadSpoilsItsStage(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	for stage, bad := range map[string]api.Request{
		"late":  api.Archive("b", "noarch", "b-1-0.conda", f.file([]byte("no zip")), nil),
		"early": api.Records("b", "noarch", repodata(noarch("other", "1"))),
	} {
		f.send(f.archive("a", "1"), api.SendOptions{Stage: stage})
		f.send(bad, api.SendOptions{Stage: stage})
	}
	commit, later := f.send(api.Commit("late"), api.SendOptions{}), f.send(upload("a", "2"), api.SendOptions{})
	f.start(Options{}).expect(commit, api.Failed, "b-1-0.conda")
	f.expect(later, api.Published, "")
	if err := f.Ledger.ForgetChanges(t.Context(), time.Now().Add(time.Hour)); err != nil {
		t.Fatal(err)
	}
	for _, stage := range []string{"late", "early"} {
		f.expect(f.send(api.Commit(stage), api.SendOptions{}), api.Failed, "stage drop "+stage)
	}
	f.has("a", "2")

	must(f.admin.DropStage(t.Context(), "late"))
	f.stage("late", f.archive("a", "1"))
	f.publish(api.Commit("late"))
	f.has("a", "1 2")
}

func TestAStageHasOneCommitAtATime(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	f.send(upload("a", "1"), api.SendOptions{Stage: "s"})
	if first, again := f.send(api.Commit("s"), api.SendOptions{}), f.send(api.Commit("s"), api.SendOptions{}); again.ID != first.ID {
		t.Errorf("commit %d came again as %d", first.ID, again.ID)
	}
	if got := f.call("POST /api/v1/stages/s/commit", f.newToken("b", "b"), nil); got.status != 404 {
		t.Errorf("another token got %+v", got)
	}
	f.send(upload("b", "1"), api.SendOptions{Stage: "s"})
	if got := f.call("POST /api/v1/stages/s/commit", f.secret, nil); got.status != 409 {
		t.Errorf("a commit of what came since got %+v", got)
	}
}

// unreadable fails the reads of one package's files.
type unreadable struct {
	store.Store
	repo layout.Repo
}

func (s unreadable) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	if strings.HasPrefix(path, s.repo.Dir()+"/") {
		return nil, errStoreDown
	}
	return s.Store.Open(ctx, path)
}

func TestAPassingFaultHoldsUpOnlyItsPackages(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ stages, goAhead []string }{
		"in a stage":     {[]string{"s", "s"}, []string{"c", "d", ""}},
		"before a stage": {[]string{"", ""}, []string{"b", "b", "c", "d", ""}},
	} {
		f := newFixture(t).start(Options{NoIndexer: true})
		f.send(upload("a", "1"), api.SendOptions{Stage: test.stages[0]})
		f.send(upload("b", "1"), api.SendOptions{Stage: test.stages[1]})
		if test.stages[0] != "" {
			f.send(api.Commit("s"), api.SendOptions{})
		}
		f.send(upload("b", "2"), api.SendOptions{})
		f.send(upload("c", "1"), api.SendOptions{})
		f.send(upload("d", "1"), api.SendOptions{Stage: "t"})
		f.send(api.Commit("t"), api.SendOptions{})
		p := f.Open(unreadable{f.Store, layout.Package("a")})
		var signed []string
		for range 3 {
			settled, err := queue.Sign(t.Context(), p)
			if !errors.Is(err, errStoreDown) {
				t.Errorf("%s: the fault is reported as %v", name, err)
			}
			for _, change := range settled {
				signed = append(signed, change.Name)
			}
		}
		if !slices.Equal(signed, test.goAhead) {
			t.Errorf("%s: signed %q", name, signed)
		}
		f.start(Options{}).publish(upload("a", "2"))
		f.has("a", "1 2")
	}
}

func TestATokenCannotJoinAStageBeyondItsScope(t *testing.T) {
	f := started(t)
	a, b := f.as(f.newToken("a", "a*")), f.as(f.newToken("b", "b*"))
	must(a.Send(t.Context(), upload("a", "1"), api.SendOptions{Stage: "s"}))
	if _, err := b.Send(t.Context(), upload("b", "1"), api.SendOptions{Stage: "s"}); !errors.Is(err, fault.Input) {
		t.Errorf("joining: %v", err)
	}
	commit := must(a.Deliver(t.Context(), api.These(api.Commit("s")), api.DeliverOptions{}))[0]
	if _, err := b.Change(t.Context(), commit.ID); err == nil || commit.State != api.Published {
		t.Errorf("another's commit, which is %s: %v", commit.State, err)
	}
}

func TestGCSparesWaitingUploads(t *testing.T) {
	f := started(t)
	f.stage("s", f.archive("a", "1"))
	queued := f.start(Options{NoIndexer: true}).send(f.archive("b", "1"), api.SendOptions{})
	must(queue.Receive(t.Context(), f.Publisher, must(os.Open(f.file(nil))))) // as a killed service leaves it
	for _, file := range f.spooled() {
		if err := os.Chtimes(filepath.Join(f.Dir, file), time.Time{}, time.Now().AddDate(0, -1, 0)); err != nil {
			t.Fatal(err)
		}
	}
	if must(upkeep.GC(t.Context(), f.Publisher, 0, false)); len(f.spooled()) != 2 {
		t.Errorf("the spool has %v", f.spooled())
	}
	f.start(Options{}).expect(queued, api.Published, "")
	f.publish(api.Commit("s"))
	f.audit(true)
}

func TestUndoTakesBackAWholeStage(t *testing.T) {
	f := started(t, func(c *config.Config) { c.MaxRemove = new(2) })
	f.publish(api.Records("a", "noarch", []byte(`{"a-1-0.conda":{"name":"a","version":"1","build":"0","build_number":0,"indexed_timestamp":7}}`)))
	before := string(f.File("noarch/repodata.json"))
	if strings.Contains(before, `"indexed_timestamp":7`) {
		t.Error("an upload has backdated itself")
	}
	for _, r := range []api.Request{f.archive("a", "2"), retract(release.Deprecate, "a", "2"), retract(release.Remove, "a", "1"), upload("b", "1")} {
		f.stage("s", r)
	}
	f.publish(api.Commit("s"))
	if entries := must(f.Ledger.JournalOf(t.Context(), "b", 9)); len(entries) != 1 || entries[0].Actor != "token:admin" {
		t.Errorf("the journal of b is %+v", entries)
	}
	must(release.Undo(t.Context(), f.Publisher, release.UndoOptions{}))
	if after := string(f.File("noarch/repodata.json")); after != before {
		t.Errorf("got %s, want %s", after, before)
	}
	f.publish(api.Records("c", "noarch", repodata(noarch("c", "1"), noarch("c", "2"), noarch("c", "3"))))
	f.expect(f.send(must(api.Retract("remove", "c", []api.Selector{{All: true}})), api.SendOptions{}), api.Failed, "the limit is 2")
}

func TestAFileThatIsBeingDeletedHoldsUpOnlyItsPackage(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	must(f.Ledger.BeginDeletion(t.Context(), []string{"noarch/a-1-0.conda"}, f.Now().Add(time.Hour)))
	for _, name := range []string{"a", "b"} {
		must(queue.Parse(t.Context(), f.Publisher, f.send(f.archive(name, "1"), api.SendOptions{}).ID))
	}
	if settled, err := queue.Sign(t.Context(), f.Publisher); !errors.Is(err, txn.ErrBeingDeleted) || len(settled) != 1 || settled[0].Name != "b" {
		t.Errorf("settled %+v: %v", settled, err)
	}
}
