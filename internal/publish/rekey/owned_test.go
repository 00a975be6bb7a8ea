package rekey_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

var app = layout.Package("app")

func TestAnOwnersReleases(t *testing.T) {
	w := newWorld(t)
	alice, warm := w.owned("new"), w.newReader("new")
	skipped, second := alice.sign(record("new", "1", "lib")), alice.sign(record("new", "2"))
	w.unchangedBy(func() {
		if report := must(release.Submit(t.Context(), w.Publisher, []*owner.Submission{second}, release.AddOptions{DryRun: true})); report.Added != 2 {
			t.Errorf("dry run: %+v", report)
		}
	})
	check(w.submit(second))
	warm.want("new", "1 2")
	w.unchangedBy(func() {
		check(w.submit(second))
		wantError(t, w.submit(skipped), fault.Input, "outdated")
	})
	check(w.submit(alice.edit(owner.Edit{Remove: []string{"2"}}), alice.edit(owner.Edit{Deprecate: []string{"new-1-0.conda"}})))
	warm.want("new", "")
	check(w.submit(alice.edit(owner.Edit{Undeprecate: []string{"1"}})))
	warm.want("new", "1")
	if index := string(must(os.ReadFile(w.file("noarch/repodata.json")))); !strings.Contains(index, "new-1-0") || strings.Contains(index, "new-2-0") {
		t.Errorf("repodata.json: %s", index)
	}
	w.healthy(warm, "new")
}

func TestAnUnsignedChangeIsRefused(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	w.unchangedBy(func() {
		wantError(t, w.publish(record("app", "2")), fault.Input, "owner sign")
		for _, action := range []release.Action{release.Remove, release.Deprecate} {
			_, err := release.Retract(t.Context(), w.Publisher, action, []string{"app"}, release.RetractOptions{})
			wantError(t, err, fault.Input, "owner sign")
		}
		_, unclaimed := w.newOwner("lib")
		wantError(t, w.submit(unclaimed), fault.Input, "owner claim")
	})
}

func TestPatchesStopAtAClaimAndReturnAtARelease(t *testing.T) {
	w := newWorld(t)
	w.Add(record("app", "2"), record("app", "3"))
	remove := func(files string) {
		must(release.Patch(t.Context(), w.Publisher, map[string]*patch.Instructions{layout.Noarch: must(patch.Parse([]byte(
			`{"patch_instructions_version":1,"packages.conda":{"app-1-0.conda":{"depends":["lib"]}},"remove":[` + files + `]}`)))}, false))
	}
	remove(`"app-2-0.conda"`)
	warm, before := w.newReader(), must(strict.ReadTargets(w.read(app).Targets.Data)).Files["noarch/shards/msgpack.zst"]
	alice := w.owned("app")
	if after := must(strict.ReadTargets(w.read(app).Targets.Data)).Files["noarch/shards/msgpack.zst"]; after.SHA256 != before.SHA256 {
		t.Error("the claim changed the shard")
	}
	remove(`"app-3-0.conda"`)
	check(w.submit(alice.edit(owner.Edit{Undeprecate: []string{"2"}})))
	warm.want("app", "1 2 3")
	w.change(rekey.Request{Release: []string{"app"}})
	warm.want("app", "1 2")
	wantError(t, w.submit(alice.sign()), fault.Input, "not an owned package")
	w.newReader("app").refuses("app", "must be owned")
}

func TestATransferEndsTheOldOwnersSay(t *testing.T) {
	w := newWorld(t)
	alice, warm := w.owned("app"), w.newReader("app")
	_, stale := w.newOwner("app")
	check(w.submit(alice.sign(record("app", "2"))))
	bob, first := w.newOwner("app")
	w.unchangedBy(func() {
		_, err := w.try(claim(first))
		wantError(t, err, fault.Input, "owner transfer")
		_, err = w.try(transfer(stale))
		wantError(t, err, fault.Input, "outdated")
		wantError(t, w.submit(first), fault.Verification, "not signed by the keys of root")
	})
	w.change(transfer(first))
	if roots := w.read(app).Roots; len(roots) != 1 || roots[0].Version != 4 || len(must(strict.ReadRoot(roots[0].Data)).Keys.Targets.Keys) != 1 {
		t.Errorf("the anchor is not bob's own root 4: %d roots", len(roots))
	}
	alice.sign()
	wantError(t, w.submit(alice.sign(record("app", "666"))), fault.Input, "former owner")
	check(w.submit(bob.sign(record("app", "3"))))
	warm.want("app", "1 2 3")
}

func TestAClaimMustBeOfTheCurrentRecords(t *testing.T) {
	w := newWorld(t)
	alice, first := w.newOwner("app")
	_, unborn := w.newOwner("new")
	file := w.start(claim(first))
	w.Add(record("app", "2"), record("new", "1"))
	w.unchangedBy(func() {
		for _, stale := range []*owner.Submission{first, unborn} {
			_, err := w.try(claim(stale))
			wantError(t, err, fault.Input, "outdated")
		}
		_, err := w.finish(w.signed(file, w.ring()))
		wantError(t, err, fault.Input, "outdated")
	})
	_, err := alice.folder().Init(t.Context(), "app", *w.handover("app"), owner.NewKeys{}, false)
	wantError(t, err, fault.Input, "--again")
	again := alice.read(alice.folder().Init(t.Context(), "app", *w.handover("app"), owner.NewKeys{}, true))
	if !strict.SameQuorum(again.Root().Keys.Root, first.Root().Keys.Root) {
		t.Error("starting over changed the keys")
	}
	must(w.finish(w.signed(w.start(claim(again)), w.ring())))
	w.newReader("app").want("app", "1 2")
}

func TestClaimingAgainMovesTheAnchorPastAnOldKey(t *testing.T) {
	w := newWorld(t)
	alice, warm := w.owned("app"), w.newReader("app")
	rotated := alice.read(alice.folder().Rotate(t.Context(), true, true, owner.NewKeys{}))
	check(w.submit(rotated))
	w.verifies(warm, "rotated", "app")
	w.change(claim(rotated))
	if roots := w.read(app).Roots; len(roots) != 1 || roots[0].Version != 3 {
		t.Errorf("%d roots from version %d", len(roots), roots[0].Version)
	}
	_, err := w.try(claim(rotated))
	wantError(t, err, fault.Input, "already")
	w.healthy(warm, "app")
}

func TestOwnersFollowAFreshnessRotation(t *testing.T) {
	w := newWorld(t)
	alice, warm, old := w.owned("app"), w.newReader("app"), w.handover("app")
	if outcome := w.change(rotation(false, "freshness")); !slices.Equal(outcome.OwnersMustSign, []string{"app"}) {
		t.Errorf("owners: %v", outcome.OwnersMustSign)
	}
	w.Advance(8 * 24 * time.Hour)
	must(upkeep.Renew(t.Context(), w.Publisher, false))
	check(w.submit(alice.sign(record("app", "2"))))
	if late := w.status().OwnersMustSign; !slices.Equal(late, []string{"app"}) {
		t.Errorf("owners: %v", late)
	}
	check(w.submit(alice.edit(owner.Edit{Handover: w.handover("app")})))
	warm.want("app", "1 2")
	if late := w.status().OwnersMustSign; len(late) > 0 {
		t.Errorf("owners: %v", late)
	}
	wantError(t, w.submit(alice.edit(owner.Edit{Handover: old})), fault.Input, "freshness key")
}

func TestEveryOnlineSecretCannotForgeAnOwnedPackage(t *testing.T) {
	w := newWorld(t)
	beforeClaim := w.stolen(false)
	check(beforeClaim.publish(record("app", "666")))
	for range 5 {
		must(upkeep.Renew(t.Context(), beforeClaim.Publisher, true))
	}
	w.owned("app")
	next := w.stolen(false)
	next.change(rotation(false, "freshness"))
	warm, until := w.newReader(), w.Now().AddDate(0, 0, 1)
	warm.want("app", "1")

	// Targets signed with the content key, and then a root signed with the registrar's.
	forged := w.read(app)
	content, registrar, fresh := w.key(keys.Content, forged.Name), w.key(keys.Registrar, forged.Name), beforeClaim.key(keys.Freshness, forged.Name)
	check(forged.SignTargets(nil, until, content, registrar, fresh))
	check(forged.SignSnapshot(until, fresh))
	check(forged.SignTimestamp(until, fresh))
	w.plant(app, forged)
	w.newReader().refuses("app", "targets refused")
	only := func(s *keys.Signer) subrepo.Quorum { return subrepo.Only(s.Public()) }
	check(forged.SignRoot(subrepo.RootKeys{Root: only(registrar), Targets: only(content), Freshness: only(fresh)}, until, registrar))
	w.plant(app, forged)
	w.newReader().refuses("app", "root refused")

	// Bins that list the anchor from before the claim.
	top := toplevel.Repo(w.read(layout.Top))
	anchor := must(os.ReadFile(w.file(app.Role("root", 2))))
	w.takeFrom(beforeClaim, app.Dir())
	check(os.WriteFile(w.file(app.Anchor(subrepo.NewTarget(anchor).SHA256)), anchor, 0o644))
	w.takeFrom(beforeClaim, "noarch/shards")
	bins := map[string]int64{"bin-0": 0, "bin-1": 0}
	for name := range bins {
		bins[name] = must(role.Decode[role.Snapshot](beforeClaim.read(layout.Top).Snapshot.Data)).Signed.Meta[name+".json"].Version
		file := layout.Top.Role(name, bins[name])
		check(os.WriteFile(w.file(file), must(os.ReadFile(beforeClaim.file(file))), 0o644))
	}
	publishTop := func(holder *world) {
		check(top.SignSnapshot(bins, until, holder.key(keys.Freshness, top.Name)))
		check(top.SignTimestamp(until, holder.key(keys.Freshness, top.Name)))
		w.plant(layout.Top, subrepo.Repo(top))
	}
	publishTop(w)
	w.newReader().refuses("app", "refused")

	// The targets.json from before the claim, after a freshness rotation has made TUF forget the snapshot.
	top.Roots, top.Targets = next.read(layout.Top).Roots, beforeClaim.read(layout.Top).Targets
	publishTop(next)
	w.newReader().want("app", "1 666") // the forgery is sound: only memory or --require-owned stops it
	warm.refuses("app", "targets refused: version 1 is a rollback")
	w.newReader("app").refuses("app", "must be owned")
}

func TestAnOwnerHealsALostFreshnessSecret(t *testing.T) {
	w := newWorld(t)
	alice, warm := w.owned("app"), w.newReader("app")
	warm.want("app", "1")
	w.lose("freshness")
	w.change(rotation(true, "freshness"))
	w.Advance(8 * day)
	_, err := upkeep.Renew(t.Context(), w.Publisher, false)
	wantError(t, err, fault.Expired, "owner sign --handover")
	wantError(t, w.submit(alice.sign()), fault.Input, "freshness key")
	check(w.submit(alice.edit(owner.Edit{Handover: w.handover("app")})))
	w.healthy(warm, "app", "lib")
}

func TestATransferWithoutABridgeIsRefused(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	bob, handover := person{w, t.TempDir()}, w.handover("app")
	handover.Owned = false
	bob.read(bob.folder().Init(t.Context(), "app", *handover, owner.NewKeys{}, false))
	twoRoots := bob.read(bob.folder().Rotate(t.Context(), true, false, owner.NewKeys{}))
	w.unchangedBy(func() {
		_, err := w.try(transfer(twoRoots))
		wantError(t, err, fault.Verification, "lock clients out")
	})
}

func TestAnOwnerDoesNotSignAnAlteredFolder(t *testing.T) {
	w := newWorld(t)
	alice, _ := w.newOwner("app")
	state := filepath.Join(alice.dir, "owner.json")
	sound := string(must(os.ReadFile(state)))
	for old, altered := range map[string]string{`\"length\":`: `\"length\":1`, `\"root\",\"consistent_snapshot\":true,\"expires\":\"2`: `\"root\",\"consistent_snapshot\":true,\"expires\":\"3`} {
		check(os.WriteFile(state, []byte(strings.Replace(sound, old, altered, 1)), 0o644))
		_, err := alice.folder().Sign(t.Context(), owner.Edit{})
		wantError(t, err, fault.Input, "not signed by")
	}
}
