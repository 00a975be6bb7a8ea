package rekey_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// A mirror serves the real top level, and a sub-repo signed with the old secret.
func TestOnlyRevokingStopsAnOldSecret(t *testing.T) {
	t.Parallel()
	for _, role := range keyring.Roles {
		for _, revoke := range []bool{false, true} {
			t.Run(fmt.Sprint(role, " revoke=", revoke), func(t *testing.T) {
				w := newWorld(t)
				thief := w.stolen(false)
				check(thief.publish(record("app", "666")))
				if role == keys.Registrar {
					thief.change(rotation(false, "content")) // a root of the thief's own, and another
					thief.change(rotation(false, "content"))
				}
				w.change(rotation(revoke, string(role)))
				thief.takeFrom(w, layout.Top.Dir())
				for _, anchor := range must(filepath.Glob(w.file("tuf/packages/app/????????*.root.json"))) {
					check(os.WriteFile(thief.file("tuf/packages/app/"+filepath.Base(anchor)), must(os.ReadFile(anchor)), 0o644))
				}
				if !revoke {
					thief.newReader().want("app", "1 666")
					return
				}
				thief.newReader().refuses("app", "refused")
				if thief.stockWalk("app") == nil {
					t.Error("go-tuf accepted the old key")
				}
			})
		}
	}
}

func TestTheTopLevelRefusesRevokedKeys(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"root", "targets", "registrar", "freshness"} {
		t.Run(role, func(t *testing.T) {
			w := newWorld(t)
			thief := w.stolen(false)
			w.change(rotation(true, role))
			top, until := toplevel.Repo(w.read(layout.Top)), w.Now().AddDate(0, 0, 1)
			fresh, bins := w.key(keys.Freshness, top.Name), map[string]int64{}
			old := func() *keys.Signer {
				return must(thief.ring().Open(t.Context(), must(filepath.Glob(thief.ring().Dir + "/" + role + "-*.key"))[0]))
			}
			refused := role
			switch role {
			case "root":
				check(top.SignRoot(must(strict.ReadRoot(thief.Root)).Keys, until, old()))
			case "targets":
				check(top.SignTargets(must(strict.ReadTopTargets(top.Targets.Data)).Delegation, until, old()))
			case "registrar":
				for _, name := range []string{"bin-0", "bin-1"} {
					bin := must(top.SignBin(name, subrepo.Role{Version: 99}, nil, until, thief.key(keys.Registrar, top.Name)))
					check(os.WriteFile(w.file(layout.Top.Role(name, 100)), bin.Data, 0o644))
					bins[name], refused = 100, "bin-"
				}
			case "freshness":
				fresh, refused = thief.key(keys.Freshness, top.Name), "timestamp"
			}
			check(top.SignSnapshot(bins, until, fresh))
			check(top.SignTimestamp(until, fresh))
			w.plant(layout.Top, subrepo.Repo(top))
			w.newReader().refuses("app", refused)
		})
	}
}

func TestRevokingTakesTheTreeBackFromAThief(t *testing.T) {
	w := newWorld(t)
	alice := w.owned("lib")
	warm, thief := w.newReader(), w.stolen(true)
	check(thief.publish(record("app", "666", "evil"), record("evil", "1", "lib"), publishtest.NewRecord("win-64", "evil", "1")))
	for range 3 {
		thief.change(rotation(false, "content"))
		must(upkeep.Renew(t.Context(), thief.Publisher, true))
	}
	check(os.WriteFile(w.file("noarch/current_repodata.json"), []byte("{}"), 0o644))
	check(os.WriteFile(w.file("tuf/top/1.root.json"), []byte("{}"), 0o644))
	warm.want("app", "1 666")
	warm.want("lib", "1")
	wantError(t, w.publish(record("app", "2")), fault.Verification, "ahead of the ledger")
	wantError(t, w.status().Err(), fault.Verification, "ahead of the ledger")
	w.unchangedBy(func() {
		_, err := w.try(rotation(false, "content"))
		wantError(t, err, fault.Verification, "--revoke")
	})

	// The thief has fast-forwarded the top-level timestamp too.
	outcome := w.change(rotation(true, "content", "registrar"))
	if !strings.Contains(strings.Join(w.Warnings(), ""), "rotate freshness --revoke") {
		t.Errorf("warnings: %q", w.Warnings())
	}
	for _, file := range []string{"tuf/packages/evil/timestamp.json", "tuf/packages/app/4.root.json", "win-64/repodata.json", "noarch/current_repodata.json"} {
		if _, err := os.Stat(w.file(file)); err == nil || !slices.Contains(outcome.Overruled, file) {
			t.Errorf("%s was not deleted", file)
		}
	}
	if index := string(must(os.ReadFile(w.file("noarch/repodata.json")))); strings.Contains(index, "evil") {
		t.Error("repodata.json still has the thief's records")
	}
	w.newReader().want("app", "1")
	warm.want("app", "1")

	if outcome := w.change(rotation(true, "freshness")); !slices.Equal(outcome.OwnersMustSign, []string{"lib"}) {
		t.Errorf("owners: %v", outcome.OwnersMustSign)
	}
	warm.want("app", "1")
	warm.want("lib", "1")
	check(w.submit(alice.edit(owner.Edit{Handover: w.handover("lib")})))
	_, err := warm.versions("evil")
	wantError(t, err, client.ErrNotFound, "")
	for version := range 5 {
		check(w.publish(record("app", fmt.Sprint(version+2)), record("evil", fmt.Sprint(version+2))))
	}
	w.healthy(warm, "app", "lib", "evil")
	warm.want("evil", "2 3 4 5 6")
}

func TestAClientRecoversFromAStolenTargetsKey(t *testing.T) {
	w := newWorld(t)
	warm, thief := w.newReader(), w.stolen(true)
	mallory := thief.owned("app")
	check(thief.submit(mallory.sign(record("app", "666"))))
	thief.change(rotation(false, "registrar"))
	thief.change(rekey.Request{Bins: 8})
	warm.want("app", "1 666")
	w.change(rotation(true, "content", "freshness", "registrar", "targets"))
	w.change(rekey.Request{Bins: 16})
	w.healthy(warm, "app", "lib")
	warm.want("app", "1")
}

func TestLostKeysNeedRevoke(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"targets", "registrar", "content", "freshness"} {
		t.Run(role, func(t *testing.T) {
			w := newWorld(t)
			warm := w.newReader()
			warm.want("app", "1")
			w.lose(role)
			w.unchangedBy(func() {
				_, err := w.try(rotation(false, role))
				wantError(t, err, fault.Input, role)
			})
			w.change(rotation(true, role))
			check(w.publish(record("app", "2"), record("new", "1")))
			w.healthy(warm, "app", "lib", "new")
			w.change(rotation(false, role))
			w.healthy(warm, "app", "lib", "new")
		})
	}
}

func TestLostRootKeysNeedANewRootFile(t *testing.T) {
	w := newWorld(t)
	old := w.newReader()
	w.lose("root")
	request := rotation(true, "root")
	w.unchangedBy(func() {
		_, err := w.try(request)
		wantError(t, err, fault.Input, "too few signatures")
	})
	request.BreakChain = true
	w.Root = must(os.ReadFile(w.change(request).NewRootFile))
	old.refuses("app", "root refused")
	warm := w.newReader()
	w.verifies(warm, "on the new chain", "app")
	w.change(rotation(false, "freshness", "root"))
	w.verifies(warm, "one root later", "app")
	report := must(audit.Run(t.Context(), audit.Options{Channel: w.Public, Root: w.Root}))
	if len(report.Findings) != 1 || report.Err() != nil || !strings.Contains(report.Findings[0].Message, "new chain") {
		t.Errorf("audit found %v", report.Findings)
	}
}

func TestRotatingToAStoredSecret(t *testing.T) {
	w := newWorld(t)
	first, stored := w.change(rotation(false, "content")).Secrets, must(keys.NewSecret())
	to := func(id string) (rekey.Outcome, error) {
		return w.try(rekey.Request{Rotate: []string{"content"}, NewSecrets: []string{id}})
	}
	_, err := to(stored.ID())
	wantError(t, err, fault.Input, "no file, variable or command")
	check(keyring.NewOnline(w.Config).Save(keys.Content, stored))
	if outcome := must(to(stored.ID())); outcome.Secrets.Content != stored.ID() || len(outcome.NewFiles) > 0 {
		t.Errorf("got %+v", outcome)
	}
	for _, id := range []string{first.Content, first.Freshness, stored.ID()} {
		_, err = to(id)
		wantError(t, err, fault.Input, "in use")
	}
	if _, err = to(stored.Hex()); err == nil || strings.Contains(err.Error(), stored.Hex()[:16]) {
		t.Errorf("a secret in place of its ID: %v", err)
	}
}

func TestRecoverAfterKeyChanges(t *testing.T) {
	w := newWorld(t)
	alice, warm := w.owned("app"), w.newReader()
	w.change(rotation(true, rekey.Roles...))
	w.change(rekey.Request{Bins: 4})
	w.healthy(warm, "app", "lib")
	restored := w.stolen(true)
	check(restored.Close())
	for _, file := range must(filepath.Glob(filepath.Join(restored.Dir, "ledger.db*"))) {
		check(os.Remove(file))
	}
	must(repair.Recover(t.Context(), restored.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, w.Options()))
	w.Dir = restored.Dir
	w.Publisher = w.Open(nil)
	check(w.submit(alice.sign(record("app", "2"))))
	w.change(rotation(true, rekey.Roles...))
	w.change(rekey.Request{Bins: 8, Release: []string{"app"}})
	w.healthy(warm, "app", "lib")
}

func TestARevocationEndsEvenIfRecordsAreLost(t *testing.T) {
	w := newWorld(t)
	check(os.RemoveAll(w.file("noarch")))
	foreign := w.file(app.Anchor([32]byte{1}))
	check(os.WriteFile(foreign, nil, 0o644))
	_, err := w.try(rotation(true, "content"))
	wantError(t, err, fault.Verification, "the keys are revoked, but")
	if _, err := os.Stat(foreign); err == nil || w.status().Pending.Rotation != nil || w.read(app).Roots[0].Version != 2 {
		t.Error("the revocation was left unfinished")
	}
}
