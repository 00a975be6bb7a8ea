package rekey_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/toplevel"
)

var extension = rekey.Request{Extend: true}

// holderSigns signs a file with the world's keys, as 'ceremony sign' does.
func (w *world) holderSigns(file string, memory ceremony.Memory) (ceremony.Summary, error) {
	c := must(ceremony.Read(file))
	_, recalled, err := memory.Sign(w.t.Context(), c, w.ring())
	if err != nil {
		return ceremony.Summary{}, err
	}
	recalled.Signed()
	return recalled.Summary(), c.Write(file)
}

func (w *world) byCeremony(request rekey.Request) {
	file := w.start(request)
	must(w.holderSigns(file, ceremony.Memory{}))
	must(w.finish(file))
}

func (w *world) holderRefuses(file, text string) {
	w.t.Helper()
	_, err := w.holderSigns(file, ceremony.Memory{})
	wantError(w.t, err, fault.Verification, text)
}

func TestASignerNoticesACeremonyFromBeforeAChange(t *testing.T) {
	w := newWorld(t)
	_, added := newHolders(keys.Ed25519)
	claimApp := func() rekey.Request { _, first := w.newOwner("app"); return transfer(first) }
	fixed := func(r rekey.Request) func() rekey.Request { return func() rekey.Request { return r } }
	for _, tc := range []struct {
		text    string
		request func() rekey.Request
	}{
		{"DROPS the owned package app", claimApp},
		{"CHANGES the anchor of the owned package app", claimApp},
		{"GIVES the package app", fixed(rekey.Request{Release: []string{"app"}})},
		{"BRINGS BACK the registrar key", fixed(rotation(true, "registrar"))},
		{"BRINGS BACK the freshness key", fixed(rotation(true, "freshness"))},
	} {
		stale := w.start(extension)
		w.byCeremony(tc.request())
		w.holderRefuses(stale, tc.text)
	}
	w.byCeremony(rekey.Request{Root: rekey.QuorumChange{Add: added}})
	must(w.holderSigns(w.start(rekey.Request{Root: rekey.QuorumChange{Threshold: 2}}), ceremony.Memory{}))
	w.holderRefuses(w.start(extension), "CHANGES the root threshold to 1")
}

func TestASignerRefusesAnOlderOrAnotherHistory(t *testing.T) {
	w := newWorld(t)
	fork, stale := w.stolen(false), w.start(extension)
	w.byCeremony(rekey.Request{Bins: 4})
	w.byCeremony(rotation(false, "freshness"))
	w.holderRefuses(stale, "is older than")
	fork.change(rekey.Request{Bins: 8})
	w.holderRefuses(fork.start(extension), "does not continue")

	fork = w.stolen(false)
	w.byCeremony(extension)
	w.byCeremony(extension)
	fork.change(rotation(false, "freshness", "registrar"))
	fork.change(extension)
	w.holderRefuses(fork.start(extension), "does not continue")

	w.byCeremony(rekey.Request{Rotate: []string{"root"}, Revoke: true, BreakChain: true})
	w.byCeremony(extension)
}

func TestKeysAtHandNoticeALedgerThatWasSetBack(t *testing.T) {
	w := newWorld(t)
	before := w.stolen(false)
	_, first := w.newOwner("app")
	request := claim(first)
	request.Memory = &ceremony.Memory{}
	w.change(request)
	before.unchangedBy(func() {
		_, err := rekey.Change(t.Context(), before.Publisher, rekey.Request{Extend: true, Memory: request.Memory}, w.ring())
		wantError(t, err, fault.Verification, "is older than")
	})
}

func TestAnAbandonedCeremonyLocksNoSignerOut(t *testing.T) {
	w := newWorld(t)
	for _, abandoned := range []rekey.Request{extension, rotation(false, "registrar")} {
		must(w.holderSigns(w.start(abandoned), ceremony.Memory{}))
	}
	w.byCeremony(rotation(false, "registrar"))

	_, first := w.newOwner("app")
	summary := must(w.holderSigns(w.start(claim(first)), ceremony.Memory{}))
	if last := summary.Afterwards[len(summary.Afterwards)-1]; !strings.HasPrefix(last, "owned package app: anchor ") {
		t.Errorf("got %q", last)
	}
	check(rekey.CancelCeremony(t.Context(), w.Publisher, summary.ID))
	w.byCeremony(rotation(false, "freshness")) // it signs no targets
	file := w.start(extension)
	_, err := w.holderSigns(file, ceremony.Memory{Accept: []string{"lib"}})
	wantError(t, err, fault.Verification, "--accept app")
	if changes := must(w.holderSigns(file, ceremony.Memory{Accept: []string{"app"}})).Changes; !strings.Contains(changes[0], "DROPS the owned package app") {
		t.Errorf("got %q", changes)
	}
	must(w.finish(file))
	w.byCeremony(extension)
}

func TestTheFirstHalfOfATransferCannotDropAClaim(t *testing.T) {
	w := newWorld(t)
	w.owned("lib")
	_, app := w.newOwner("app")
	_, lib := w.newOwner("lib")
	both := transfer(lib)
	both.Claims = append(both.Claims, app)
	must(w.holderSigns(w.start(claim(app)), ceremony.Memory{}))
	file := w.start(both)
	w.holderRefuses(file, "DROPS the owned package app")
	must(w.holderSigns(file, ceremony.Memory{Accept: []string{"app"}}))
	must(w.holderSigns(file, ceremony.Memory{}))
}

func TestAMissingUnwritableOrDamagedMemory(t *testing.T) {
	w := newWorld(t)
	file := w.start(extension)
	warnings := func(dir string) (all string) {
		must(w.holderSigns(file, ceremony.Memory{Dir: dir, Warn: func(text string) { all += text }}))
		return all
	}
	if first, second := warnings(""), warnings(""); !strings.Contains(first, "no memory") || second != "" {
		t.Errorf("got %q, then %q", first, second)
	}
	// Unlike a mode, a dangling link stops the superuser too.
	unwritable := filepath.Join(t.TempDir(), "link")
	if os.Symlink(filepath.Join(unwritable+"-absent", "dir"), unwritable) == nil {
		if got := warnings(unwritable); !strings.Contains(got, "will not be remembered") {
			t.Errorf("got %q", got)
		}
	}
	stored := must(filepath.Glob(filepath.Join(w.ring().Dir, "*.memory")))[0]
	for content, text := range map[string]string{"": "not a JSON object", `{"tufshard_signer_memory":1}`: "incomplete", `{"tufshard_signer_memory":2}`: "upgrade"} {
		check(os.WriteFile(stored, []byte(content), 0o600))
		_, err := w.holderSigns(file, ceremony.Memory{})
		wantError(t, err, fault.Input, text)
	}
}

func TestOnlyATransferHasTwoNewTargets(t *testing.T) {
	w := newWorld(t)
	w.owned("lib")
	_, unowned := w.newOwner("app")
	_, owned := w.newOwner("lib")
	for _, request := range []rekey.Request{extension, {Bins: 4}, {Release: []string{"lib"}}, claim(unowned), transfer(owned)} {
		file := w.start(request)
		c := must(ceremony.Read(file))
		first := c.NextTargets[0]
		draft := toplevel.Repo{Name: first.Repo, Targets: first.File()}
		check(draft.SignTargets(first.Delegation, first.Expires))
		c.NextTargets = []strict.TopTargets{first, must(strict.ReadTopTargets(draft.Targets.Data))}
		check(c.Write(file))
		_, err := ceremony.Read(file)
		wantError(t, err, fault.Input, "two new targets")
	}
}

func TestASignerWhoDoesNotAgreeSignsNothing(t *testing.T) {
	w := newWorld(t)
	c, declined := must(ceremony.Read(w.start(extension))), errors.New("declined")
	memory := ceremony.Memory{Agree: func(summary ceremony.Summary) error {
		if len(summary.Changes) == 0 || summary.Ready {
			t.Errorf("shown %+v", summary)
		}
		return declined
	}}
	w.unchangedBy(func() {
		if _, _, err := memory.Sign(t.Context(), c, w.ring()); !errors.Is(err, declined) || c.CheckSigned() == nil {
			t.Errorf("got %v", err)
		}
	})
}
