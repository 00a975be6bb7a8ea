package audit_test

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// save returns the option that compares with the channel as it is now, and saves over that.
func (c *channel) save() (since func(*audit.Options), file string) {
	file = filepath.Join(c.t.TempDir(), "audit.jsonl")
	c.audit(func(o *audit.Options) { o.Save = file })
	return func(o *audit.Options) { o.Since, o.Save = file, file }, file
}

func TestOrdinaryWorkIsNoChange(t *testing.T) {
	c := newChannel(t)
	since, file := c.save()
	c.Add(record(linux, "app", "2"), record(noarch, "new", "1"))
	c.patch(`{"remove":["lib-1-0.conda"]}`)
	must(upkeep.Renew(t.Context(), c.Publisher, true))
	c.changeKeys(rekey.Request{Bins: 8, Extend: true})
	report := c.audit(since)
	expect(t, report)
	saved := must(auditfile.Read(file))
	defer saved.Close()
	top, app := must(saved.Get(layout.Top)).Roles, must(saved.Get(layout.Package("app"))).Roles
	if saved.ChannelID != report.ChannelID || len(saved.Paths()) != 6 || len(top) != 4+4+8 ||
		top["root"].Version != 2 || top["bin2-7"].Version != 1 || app["targets"].Version != 3 {
		t.Errorf("%s %v %v %v", saved.ChannelID, saved.Paths(), top, app)
	}
	c.retract(release.Remove, "app")
	expect(t, c.audit(since), "hint vanished app tuf/*/*/*")
}

func TestARollbackIsNotForgotten(t *testing.T) {
	c := newChannel(t)
	old := c.files()
	c.Add(record(noarch, "new", "1"), record(noarch, "base", "2"))
	since, _ := c.save()
	for _, name := range []string{"new", "base"} {
		old[c.shardFile(name, noarch)] = c.read(c.shardFile(name, noarch))
	}
	c.restore(old)
	expect(t, c.audit())
	want := []string{"damage vanished new tuf/top/*", "damage went_back tuf/top/*.bin-*", "damage went_back tuf/top/*.snapshot.json", "damage went_back tuf/top/timestamp.json"}
	for _, repo := range []string{"tuf/catalog/", "base tuf/packages/base/"} {
		want = append(want, "damage went_back "+repo+"timestamp.json", "damage went_back "+repo+"*.snapshot.json", "damage went_back "+repo+"*.targets.json")
	}
	expect(t, c.audit(since), want...)
	c.audit(since, func(o *audit.Options) { o.Packages = []string{"app"} })
	report := c.audit(since)
	expect(t, report, want...)
	check(c.repair(report.Findings[0]))
	expect(t, c.audit(since))
}

func TestAWithheldRoot(t *testing.T) {
	c := newChannel(t)
	old := c.files()
	c.rotate("root")
	since, _ := c.save()
	c.restore(old)
	if report := c.audit(since); !slices.ContainsFunc(report.Findings, func(f finding.Finding) bool {
		return f.Severity == finding.Damage && f.Kind == finding.WentBack && f.File == "tuf/top/2.root.json"
	}) {
		t.Error(report.Findings)
	}
}

func TestOneVersionWithTwoContents(t *testing.T) {
	c := newChannel(t)
	f, twin := c.open(layout.Package("app")), c.open(layout.Package("app"))
	nextRoot := func(f *forgery, days int) {
		root := must(role.Decode[role.Root](f.Root().Data)).Signed
		root.Version, root.Expires = 2, root.Expires.AddDate(0, 0, days)
		f.Roots = append(f.Roots, roleOf[role.Root](must(role.Sign(root, f.key("registrar")))))
		f.store()
	}
	nextRoot(f, 1)
	since, _ := c.save()
	c.Advance(1e9)
	nextRoot(twin, 2)
	expect(t, c.audit())
	for range 2 {
		expect(t, c.audit(since), "damage two_contents app tuf/packages/app/timestamp.json", "damage two_contents app tuf/packages/app/2.root.json")
	}
}

func TestKeyEvents(t *testing.T) {
	c := newChannel(t)
	since, _ := c.save()
	each := func(prefix string) (want []string) {
		for _, repo := range []string{" tuf/catalog/*", " app tuf/*/*/*", " lib tuf/*/*/*", " base tuf/*/*/*"} {
			want = append(want, prefix+repo)
		}
		return want
	}
	c.rotate("content")
	expect(t, c.audit(since), each("hint keys_changed")...)
	c.revoke("content")
	expect(t, c.audit(since), slices.Concat(each("hint keys_changed"), each("damage anchor_replaced"))...)
	expect(t, c.audit(since))
	c.revoke("registrar")
	expect(t, c.audit(since), slices.Concat(each("hint keys_changed"), each("hint anchor_replaced"), []string{"hint keys_changed tuf/top/*"})...)
}

func TestRevokingUndoesAFastForward(t *testing.T) {
	c := newChannel(t)
	f := c.open(layout.Top)
	f.Timestamp.Version += 1e6
	f.store()
	since, _ := c.save()
	c.revoke("freshness")
	for _, f := range c.audit(since).Findings {
		if f.Kind == finding.WentBack && f.Severity != finding.Hint {
			t.Error(f)
		}
	}
	expect(t, c.audit(since))
}

func TestAChangedArchiveHash(t *testing.T) {
	c := newChannel(t)
	file := c.addArchive(100)
	since, _ := c.save()
	c.retract(release.Remove, "tool")
	c.audit(since)
	c.addArchive(200)
	expect(t, c.audit(since), "damage archive_changed tool "+file)
	expect(t, c.audit(since))
}

func TestAnotherChannelsAudit(t *testing.T) {
	c := newChannel(t)
	file := filepath.Join(t.TempDir(), "other")
	check(auditfile.New("0123", c.Now()).WriteFile(file))
	if err := audit.Check(t.Context(), c.options(func(o *audit.Options) { o.Since = file })); !errors.Is(err, fault.Input) {
		t.Error(err)
	}
}

func TestReplayingTheAnchorsFromBeforeARevocation(t *testing.T) {
	c := newChannel(t)
	old := c.files()
	c.revoke("registrar")
	since, _ := c.save()
	c.restore(old)
	for range 2 {
		report := c.audit(since)
		report.Findings = slices.DeleteFunc(report.Findings, func(f finding.Finding) bool { return f.Package != "app" })
		expect(t, report, "damage anchor_replaced app tuf/top/*")
	}
}
