package audit_test

import (
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestARepoThatWasSetBackIsOneDamage(t *testing.T) {
	t.Parallel()
	lib := layout.Package("lib")
	add := func(name string) func(*channel) { return func(c *channel) { c.Add(record(linux, name, "3")) } }
	renew := func(c *channel) { must(upkeep.Renew(c.t.Context(), c.Publisher, true)) }
	for name, test := range map[string]struct {
		repo    layout.Repo
		changes []func(*channel)
		want    string
	}{
		"behind the catalog":   {lib, []func(*channel){add("lib")}, "damage went_back lib tuf/packages/lib/timestamp.json"},
		"withdrawn":            {lib, []func(*channel){func(c *channel) { c.retract(release.Remove, "lib") }}, "damage went_back lib tuf/packages/lib/timestamp.json"},
		"behind its own files": {lib, []func(*channel){renew, renew}, "damage went_back lib tuf/packages/lib/timestamp.json"},
		"stopped":              {lib, []func(*channel){renew}, "hint behind lib tuf/packages/lib/timestamp.json"},
		"the catalog":          {layout.Catalog, []func(*channel){add("lib")}, "damage went_back tuf/catalog/timestamp.json"},
		"the top level":        {layout.Top, []func(*channel){add("new")}, "damage went_back tuf/top/timestamp.json"},
		"an unchanged top":     {layout.Top, []func(*channel){renew, renew}, "damage went_back tuf/top/timestamp.json"},
	} {
		t.Run(name, func(t *testing.T) {
			c := newChannel(t)
			before := c.files()
			for _, change := range test.changes {
				c.Advance(time.Second)
				change(c)
			}
			for _, file := range []string{test.repo.Timestamp(), test.repo.Bundle()} {
				c.write(file, before[file])
			}
			report := c.audit()
			if expect(t, report, test.want); !t.Failed() && strings.HasPrefix(test.want, "damage") {
				check(c.repair(report.Findings[0]))
				expect(t, c.audit())
			}
		})
	}
}

func TestOneChangedFileIsOneFinding(t *testing.T) {
	c := newChannel(t)
	for file, data := range c.files() {
		for _, other := range [][]byte{[]byte("junk"), []byte("<!DOCTYPE html><html><title>Sign in</title></html>")} {
			c.write(file, other)
			if findings := c.audit().Findings; len(findings) > 1 || len(findings) == 1 && strings.Contains(findings[0].Message+findings[0].Repair, "--revoke") {
				t.Errorf("%s as %.9q: %+v", file, other, findings)
			}
		}
		c.write(file, data)
	}
}

func TestAWithdrawnPackageIsFoundPastAGap(t *testing.T) {
	t.Parallel()
	for _, gap := range []string{"gc", "recover"} {
		t.Run(gap, func(t *testing.T) {
			c, lib := newChannel(t), layout.Package("lib")
			before := c.files()
			if gap == "recover" {
				must(repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, c.Options()))
			} else {
				c.Add(record(linux, "lib", "3"))
				c.write(lib.Role("targets", 2), nil)
			}
			c.retract(release.Remove, "lib")
			if gap == "recover" { // which also empties the weekly file
				must(repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, c.Options()))
			}
			c.write(lib.Timestamp(), before[lib.Timestamp()])
			c.write(lib.Bundle(), before[lib.Bundle()])
			expect(t, c.audit(), "damage went_back lib tuf/packages/lib/timestamp.json")
		})
	}
}
