package owner_test

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
)

func TestEachSubmissionHoldsTheWholeSignedState(t *testing.T) {
	dir := newFolder(t, handover())
	for i, step := range []struct {
		edit              owner.Edit
		source, published int
	}{
		{owner.Edit{}, 1, 1},
		{owner.Edit{Add: input(t, "a-2-0.conda", recordJSON("a", "2", "MIT"))}, 2, 2},
		{owner.Edit{Add: input(t, "a-2-0.conda", recordJSON("a", "2", "MIT"))}, 2, 2},
		{owner.Edit{Add: input(t, "a-2-0.conda", recordJSON("a", "2", "BSD")), Replace: true}, 2, 2},
		{owner.Edit{Deprecate: []string{"1"}}, 2, 1},
		{owner.Edit{Undeprecate: []string{"noarch/a-1-0.conda"}}, 2, 2},
		{owner.Edit{Remove: []string{"a-1-0.conda", "2"}}, 0, 0},
	} {
		result := must(open(dir).Sign(t.Context(), step.edit))
		s := submitted(t, dir)
		got := must(s.Shards())["noarch"]
		if len(got.Source.Records) != step.source || len(got.Published.Records) != step.published || len(result.Files) != step.source {
			t.Errorf("step %d: %d records, %d published, files %q", i, len(got.Source.Records), len(got.Published.Records), result.Files)
		}
		if s.Targets.Version != int64(i+2) || len(s.Roots) != 1 || !s.Targets.Meets(s.Root().Keys.Targets) {
			t.Errorf("step %d: targets %d under %d roots", i, s.Targets.Version, len(s.Roots))
		}
	}
}

func TestArchivesTravelWithTheirRelease(t *testing.T) {
	dir, path := newFolder(t, handover()), filepath.Join(t.TempDir(), "a-2-0.conda")
	data := archivetest.Build(t, "a-2-0.conda", archivetest.Index("a", "2", "noarch"))
	check(os.WriteFile(path, data, 0o600))
	batch := must(ingest.Read(t.Context(), []string{path}, ingest.Options{}))
	defer batch.Close()
	must(open(dir).Sign(t.Context(), owner.Edit{Add: batch}))
	s := submitted(t, dir)
	sum, _ := must(s.Shards())["noarch"].Published.Records[1].SHA256()
	if len(s.Archives) != 1 || s.Archives[0].SHA256 != sum || !bytes.Equal(must(os.ReadFile(s.Archives[0].Path)), data) {
		t.Fatalf("got %v", s.Archives)
	}
	check(s.Close())
	if _, err := os.Stat(s.Archives[0].Path); err == nil {
		t.Error("Close left the archive")
	}
}

func TestARefusedEditSignsNothing(t *testing.T) {
	dir, other := newFolder(t, handover()), handover()
	other.Repo = "other/packages/a"
	for want, edit := range map[string]owner.Edit{
		"these keys sign only a": {Add: input(t, "b-1-0.conda", recordJSON("b", "1", "MIT"))},
		"not a file name of a":   {Add: input(t, "b-1-0.conda", recordJSON("a", "1", "MIT"))},
		"give --replace":         {Add: input(t, "a-1-0.conda", recordJSON("a", "1", "BSD"))},
		"matches no record":      {Remove: []string{"2"}},
		"and this folder for":    {Handover: &other},
	} {
		wantBadInput(t, errOf(open(dir).Sign(t.Context(), edit)), want)
	}
	ontoState := open(dir)
	ontoState.Out = filepath.Join(dir, "owner.json")
	wantBadInput(t, errOf(ontoState.Sign(t.Context(), owner.Edit{})), "never overwritten")
	if next := must(open(dir).Sign(t.Context(), owner.Edit{})); next.Targets != 2 {
		t.Errorf("the next targets are version %d", next.Targets)
	}
	wantBadInput(t, errOf(open(t.TempDir()).Sign(t.Context(), owner.Edit{})), "has no owner.json")
}

func TestInitStartsOverOnlyWhenAsked(t *testing.T) {
	dir, other := newFolder(t, handover()), handover()
	other.Repo = "other/packages/a"
	before := submitted(t, dir).Root().Keys
	wantBadInput(t, errOf(open(dir).Init(t.Context(), "b", handover(), owner.NewKeys{}, true)), "for a, not for b")
	wantBadInput(t, errOf(open(dir).Init(t.Context(), "a", handover(), owner.NewKeys{}, false)), "already holds")
	wantBadInput(t, errOf(open(dir).Init(t.Context(), "a", other, owner.NewKeys{}, true)), "already holds")
	again := must(open(dir).Init(t.Context(), "a", handover(), owner.NewKeys{}, true))
	if again.Targets != 2 || len(again.NewKeys) > 0 || !slices.Equal(again.RootKeys, strict.IDs(before.Root)) {
		t.Errorf("got %+v", again)
	}
}

func TestANewOwnerContinuesTheVersions(t *testing.T) {
	repo := signedRepo(repoName, 3)
	for owned, roots := range map[bool]int{false: 1, true: 2} {
		h := handover()
		h.Root, h.TargetsVersion, h.Owned = new(must(strict.ReadRoot(repo.Root().Data))), 7, owned
		s := submitted(t, newFolder(t, h))
		if len(s.Roots) != roots || s.Roots[0].Version != 4 || s.Targets.Version != 8 || s.Base != 7 {
			t.Fatalf("owned %v: %d roots, targets %d, base %d", owned, len(s.Roots), s.Targets.Version, s.Base)
		}
		listsOld := func(root strict.Root) bool { return slices.Contains(strict.IDs(root.Keys.Targets), key(1).ID()) }
		if listsOld(s.Roots[0]) != owned || listsOld(s.Root()) {
			t.Errorf("owned %v: the old key must be in a bridge, and nowhere else", owned)
		}
	}
}

func TestRotation(t *testing.T) {
	dir, h := newFolder(t, handover()), handover()
	result := must(open(dir).Rotate(t.Context(), true, true, owner.NewKeys{}))
	s := submitted(t, dir)
	old, next := s.Roots[0].Keys, s.Root().Keys
	if len(result.NewKeys) != 2 || strict.SameQuorum(old.Root, next.Root) || strict.SameQuorum(old.Targets, next.Targets) {
		t.Errorf("got %+v", result)
	}
	if err := s.Root().Follows(s.Roots[0]); err != nil || !s.Targets.Meets(old.Targets) || !s.Targets.Meets(next.Targets) {
		t.Errorf("clients would fail on the way: %v", err)
	}
	h.Freshness = key(8).Public()
	must(open(dir).Sign(t.Context(), owner.Edit{Handover: &h}))
	if root := submitted(t, dir).Root(); root.Version != 3 || !strict.SameQuorum(root.Keys.Freshness, only(8)) {
		t.Errorf("root %d lacks the operator's new key", root.Version)
	}
}

func TestOnlyTheRootKeyMayBeAway(t *testing.T) {
	dir := newFolder(t, handover())
	remove := func(role string) {
		check(os.Remove(must(filepath.Glob(filepath.Join(owner.KeyDir(dir), role+"-*.key")))[0]))
	}
	after := func(days int) owner.Result {
		folder := open(dir)
		folder.Now = now.AddDate(0, 0, days)
		return must(folder.Sign(t.Context(), owner.Edit{}))
	}
	if fresh, due := after(100), after(200); fresh.Root != 1 || due.Root != 2 {
		t.Errorf("roots %d and %d", fresh.Root, due.Root)
	}
	remove("root")
	if got := after(400); got.Root != 2 || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], "not renewed") {
		t.Errorf("got %+v", got)
	}
	wantBadInput(t, errOf(open(dir).Rotate(t.Context(), true, false, owner.NewKeys{})), "owner's root key")
	remove("targets")
	wantBadInput(t, errOf(open(dir).Sign(t.Context(), owner.Edit{})), "owner's targets key")
}

func TestAnAlteredFolderIsNotSignedAgain(t *testing.T) {
	for want, signature := range map[string]func(*owner.Submission) []byte{
		"not signed by its own keys":    func(s *owner.Submission) []byte { return s.Root().Signatures[0].Signature },
		"not signed by the owner's key": func(s *owner.Submission) []byte { return s.Targets.Signatures[0].Signature },
	} {
		dir := newFolder(t, handover())
		rewrite(filepath.Join(dir, "owner.json"), hex.EncodeToString(signature(submitted(t, dir))), strings.Repeat("00", 64))
		wantBadInput(t, errOf(open(dir).Sign(t.Context(), owner.Edit{})), want)
	}
}
