package rekey_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/keys"
)

func revokeSecrets() rekey.Request { return rotation(true, "registrar", "content", "freshness") }

// saveLedger returns the way back to the ledger as it is.
func (w *world) saveLedger() (restore func()) {
	check(w.Close())
	saved := must(os.ReadFile(w.Config.Path("ledger.db")))
	w.Publisher = w.Open(nil)
	return func() {
		check(w.Close())
		check(os.WriteFile(w.Config.Path("ledger.db"), saved, 0o600))
		w.Publisher = w.Open(nil)
	}
}

func TestARevocationKeepsAClaimOnlyIfItIsConfirmed(t *testing.T) {
	t.Parallel()
	for name, confirm := range map[string]func(*rekey.Request){
		"by nobody":   func(*rekey.Request) {},
		"by a memory": func(r *rekey.Request) { r.Memory = &ceremony.Memory{Warn: func(string) {}} },
		"by a flag":   func(r *rekey.Request) { r.Keep = []string{"targets:2"} },
		"when asked":  func(r *rekey.Request) { r.Ask = func(rekey.Signed) (bool, error) { return true, nil } },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			restore := w.saveLedger()
			alice, first := w.newOwner("app")
			w.change(rekey.Request{Claims: claim(first).Claims, Memory: &ceremony.Memory{Warn: func(string) {}}})
			check(w.submit(alice.sign(record("app", "2"))))
			warm, second := w.newReader(), w.File(layout.Top.Role("targets", 2))
			warm.want("app", "1 2")
			restore()

			request, kept := revokeSecrets(), name != "by nobody"
			confirm(&request)
			outcome := w.change(request)
			if len(outcome.Since) != 1 || outcome.Since[0].Confirmed != kept || !strings.Contains(outcome.Since[0].Verdict(), "Claims the package app") {
				t.Errorf("got %+v", outcome.Since)
			}
			if now, err := os.ReadFile(w.file(layout.Top.Role("targets", 2))); err == nil && !slices.Equal(now, second) || w.read(layout.Top).Targets.Version != 3 {
				t.Errorf("targets 2 was signed again, or not superseded: %v", err)
			}
			if slices.Contains(w.status().Owned, "app") != kept || slices.Contains(outcome.SetBack, "app") == kept {
				t.Errorf("owned are %v, and set back %v", w.status().Owned, outcome.SetBack)
			}
			warm.want("app", map[bool]string{true: "1 2", false: "1"}[kept])
		})
	}
}

func TestNoCommandSignsAPublishedVersionAgain(t *testing.T) {
	w := newWorld(t)
	restore, timestamp, bundle := w.saveLedger(), w.File(layout.Top.Timestamp()), w.File(layout.Top.Bundle())
	w.change(rekey.Request{Extend: true})
	restore()
	w.Put(layout.Top.Timestamp(), timestamp)
	w.Put(layout.Top.Bundle(), bundle)
	check(os.Remove(w.file(layout.Top.Role("targets", 2))))
	for _, request := range []rekey.Request{extension, rotation(false, "freshness"), rotation(false, "root")} {
		w.unchangedBy(func() {
			_, err := w.try(request)
			wantError(t, err, fault.Verification, "offline keys have signed up to root 2")
		})
	}
	_, err := w.try(rekey.Request{Rotate: []string{"content"}, Revoke: true, Keep: []string{"root:9"}})
	wantError(t, err, fault.Input, "no such role")
}

func TestAMemoryKnowsOfARootThatTheTreeHides(t *testing.T) {
	w := newWorld(t)
	restore, memory := w.saveLedger(), &ceremony.Memory{Warn: func(string) {}}
	w.change(rekey.Request{Extend: true, Memory: memory})
	restore()
	check(os.Remove(w.file(layout.Top.Role("root", 2))))
	check(os.Remove(w.file(layout.Top.Bundle())))
	request := revokeSecrets()
	request.Memory = memory
	_, err := w.try(request)
	wantError(t, err, fault.Verification, "root 2 has been published")
}

func TestAThiefsOwnRootKeysAreLeftBehindAboveTheirRoots(t *testing.T) {
	w := newWorld(t)
	thief := w.stolen(true)
	thief.change(rotation(false, "root"))
	request := rotation(true, "root")
	_, err := w.try(request)
	wantError(t, err, fault.Input, "--break-chain")
	request.BreakChain = true
	if w.change(request); w.rootVersion(layout.Top) != 3 {
		t.Errorf("the new chain begins at root %d", w.rootVersion(layout.Top))
	}
	w.Root = must(os.ReadFile(w.Config.RootFile()))
	w.newReader().want("app", "1")
}

func TestRootJSONListsNoRevokedKey(t *testing.T) {
	w := newWorld(t)
	for _, role := range []string{"freshness", "targets", "root"} {
		outcome := w.change(rotation(true, role))
		if shipped := must(strict.ReadRootFile(w.Config.RootFile())); shipped.Version != w.rootVersion(layout.Top) || outcome.NewRootFile == "" {
			t.Errorf("after %s, root.json is root %d", role, shipped.Version)
		}
	}
}

func TestARevocationOutlastsTheLedger(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"marks", "tree"} {
		t.Run("without the "+lost, func(t *testing.T) {
			w := newWorld(t)
			before, secret := w.stolen(false), must(w.Ledger.Channel(t.Context())).Secrets.Content
			oldKey := must(strict.ReadRoot(w.Root)).Keys.Targets.Keys[0]
			if w.change(rotation(true, "content")); lost == "marks" {
				w.change(rotation(true, "targets"))
				w.loseMarks()
			} else {
				w.takeFrom(before, ".")
			}
			w.loseLedger()
			check(w.recover())
			w.Publisher = w.Open(nil)

			if lost == "tree" {
				wantError(t, w.publish(record("app", "2")), fault.Input, "content")
				w.change(rotation(true, "content"))
			} else {
				_, err := w.try(rekey.Request{Rotate: []string{"targets"}, Targets: rekey.QuorumChange{Add: []keys.PublicKey{oldKey}}})
				wantError(t, err, fault.Input, "has been revoked")
			}
			_, err := w.try(rekey.Request{Rotate: []string{"content"}, NewSecrets: []string{secret}})
			wantError(t, err, fault.Input, "is or was in use")
			check(w.publish(record("app", "2")))
		})
	}
}

func TestALedgerFromBeforeARevocationSignsNothing(t *testing.T) {
	w := newWorld(t)
	before, restore := w.stolen(false), w.saveLedger()
	w.change(rotation(true, "content"))
	restore()
	w.takeFrom(before, ".")
	wantError(t, w.publish(record("app", "2")), fault.Verification, "has been revoked since")
	_, err := w.try(rotation(true, "registrar"))
	wantError(t, err, fault.Input, "key rotate content registrar --revoke")
}

func (w *world) loseMarks() {
	for _, mark := range must(filepath.Glob(filepath.Join(w.Dir, "keys", "online", "*.revoked"))) {
		check(os.Remove(mark))
	}
}

func TestARebuiltHostLearnsOfRevocationsFromTheTree(t *testing.T) {
	w := newWorld(t)
	restore := w.saveLedger()
	w.change(rotation(true, "content", "targets"))
	restore()
	w.loseMarks()
	_, err := w.try(rotation(true, "freshness"))
	wantError(t, err, fault.Input, "key rotate content freshness --revoke")
	_, err = w.try(revokeSecrets())
	wantError(t, err, fault.Input, "has been revoked")
	w.change(rotation(true, "registrar", "content", "freshness", "targets"))
	w.healthy(w.newReader(), "app", "lib")
}

func TestASecretThatTheLedgerLacksIsRevokedToo(t *testing.T) {
	w := newWorld(t)
	restore := w.saveLedger()
	live := w.change(rotation(false, "content")).Secrets.Content
	restore()
	if w.change(rotation(true, "content")); !w.Secrets.IsRevoked(live) {
		t.Error("the secret that was in use is not revoked")
	}
}

func TestARevocationNamesAPackageThatWasReleasedSince(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	restore := w.saveLedger()
	w.change(rekey.Request{Release: []string{"app"}})
	check(w.publish(record("app", "2")))
	restore()
	request := revokeSecrets()
	request.Ask = func(rekey.Signed) (bool, error) { return true, nil }
	if outcome := w.change(request); !slices.Equal(outcome.SetBack, []string{"app"}) {
		t.Errorf("got %+v", outcome)
	}
}

func TestARevocationThatCannotRepairAllLeavesNothingOfTheThief(t *testing.T) {
	w := newWorld(t)
	thief := w.stolen(true)
	lost := treetest.ShardFile(t, w.Channel, layout.Noarch, "lib")
	check(thief.publish(record("evil", "1"), record("lib", "666")))
	check(os.Remove(w.file(lost)))
	outcome, err := w.try(revokeSecrets())
	wantError(t, err, rekey.ErrNotWhole, "records of lib are lost")
	if _, err := os.Stat(w.file("noarch/repodata.json")); err == nil || !slices.Equal(outcome.SetBack, []string{"evil", "lib"}) {
		t.Errorf("repodata.json: %v; set back: %v", err, outcome.SetBack)
	}
}
