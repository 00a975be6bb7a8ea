// Package compare finds what no single audit can: that a channel has gone back,
// or changed what must never change, since an audit was saved. Begin at Audits.
package compare

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/state/auditfile"
)

const ifRestored = "if the ledger went back too, run '" + finding.RecoverSince + "'"

// TopLevel is what the later audit's verified bins say.
type TopLevel interface {
	// Lacks reports whether they prove that there is no such repo.
	Lacks(layout.Repo) bool
	// BinFile names the bin that has, or should have, a target.
	BinFile(target string) string
}

// Options describe the later audit.
type Options struct {
	Top TopLevel
	// Only lists the packages in order, if it was limited to some.
	Only []string
	// Carry puts into it what it lacks or has lower, so that saving over a
	// rollback does not make the next audit forget it.
	Carry bool
	// MayLag reports whether an honest CDN edge can still be behind what was learnt at a moment.
	MayLag func(learnt time.Time) bool
}

// Audits reports what has changed from one audit to a later one.
func Audits(before, after *auditfile.Audit, options Options) (findings []finding.Finding, err error) {
	paths := before.Paths()
	for _, name := range options.Only {
		if _, known := slices.BinarySearch(paths, layout.Package(name)); !known && options.Top.Lacks(layout.Package(name)) {
			return nil, fault.NotFound.Errorf("the channel has no package %s", name)
		}
	}
	oldTop, errOld := before.Get(layout.Top)
	newTop, errNew := after.Get(layout.Top)
	if err := cmp.Or(errOld, errNew); err != nil {
		return nil, err
	}
	newRegistrar := oldTop != nil && newTop != nil && revoked(oldTop.Keys[auditfile.Bins], newTop.Keys[auditfile.Bins])
	// The top-level repo sorts last, and its rollback decides what a new anchor means.
	slices.Reverse(paths)
	topWentBack, topLags := false, false
	for _, path := range paths {
		old, errOld := before.Get(path)
		now, errNew := after.Get(path)
		if err := cmp.Or(errOld, errNew); err != nil {
			return nil, err
		}
		c := &change{Log: finding.Log{Repo: path}, Options: options, old: old, now: now, newRegistrar: newRegistrar, topWentBack: topWentBack, topLags: topLags}
		keep := c.judge()
		findings = append(findings, c.Findings...)
		if path == layout.Top {
			topLags = c.lags()
			topWentBack = slices.ContainsFunc(findings, func(f finding.Finding) bool { return f.Severity == finding.Damage })
		}
		if options.Carry {
			if err := after.Put(keep); err != nil {
				return nil, err
			}
		}
	}
	return findings, nil
}

// change is one repo in two audits.
type change struct {
	finding.Log
	Options
	old, now *auditfile.Repo
	// newRegistrar is set if the offline targets key has replaced the key of the bins.
	newRegistrar bool
	// topWentBack is set if the top-level repo is damaged, and targetsWentBack if this repo's targets are older.
	topWentBack, targetsWentBack bool
	topLags                      bool
}

func timestampOf(repo *auditfile.Repo) int64 { return repo.Roles[metadata.TIMESTAMP].Version }

// lags reports whether the repo went back as a whole, or is not listed yet, so soon that a CDN edge explains it.
func (c *change) lags() bool {
	if c.now == nil {
		return c.topLags && c.Top.Lacks(c.Repo) && c.MayLag(c.old.Learnt)
	}
	return c.now.Anchor == c.old.Anchor && timestampOf(c.now) < timestampOf(c.old) && c.MayLag(c.old.Learnt)
}

// judge returns what to save of the repo.
func (c *change) judge() *auditfile.Repo {
	bin := c.Top.BinFile(c.Repo.AnchorTarget())
	switch {
	case c.lags():
		c.Hint(finding.Behind, c.Repo.Timestamp(), "", "it is behind what was seen moments ago, as its max-age allows; the newer state is kept")
	case c.now == nil:
		_, named := slices.BinarySearch(c.Only, finding.PackageOf(c.Repo))
		if c.Repo != layout.Top && c.Top.Lacks(c.Repo) && (named || len(c.Only) == 0) {
			c.Damage(finding.Vanished, bin, finding.Reindex, "it no longer has the anchor, which even a removed package keeps; %s", ifRestored)
		}
	case c.topWentBack && c.now.Anchor != c.old.Anchor:
		c.Damage(finding.AnchorReplaced, bin, finding.Reindex, "the anchor %.12s is gone, and the top-level repo went back; %s", c.old.Anchor, ifRestored)
	default:
		c.compare()
		return c.now
	}
	return c.old
}

func (c *change) compare() {
	if timestampOf(c.now) <= timestampOf(c.old) {
		c.now.Learnt = c.old.Learnt
	}
	c.targetsWentBack = c.now.Roles[metadata.TARGETS].Version < c.old.Roles[metadata.TARGETS].Version
	c.compareAnchor()
	c.compareKeys()
	c.compareRoots()
	for role, old := range c.old.Roles {
		if role != metadata.ROOT {
			c.compareRole(role, old)
		}
	}
	if c.now.Empty && !c.old.Empty {
		c.Hint(finding.Vanished, c.Repo.Role(metadata.TARGETS, c.now.Roles[metadata.TARGETS].Version), "", "all of the package's records were removed")
	}
	c.compareArchives()
}

// compareAnchor raises the alarm unless an offline key accounts for a new
// anchor, since replacing one is just what a thief of the registrar secret does.
func (c *change) compareAnchor() {
	if c.old.Anchor == c.now.Anchor && c.old.Owned == c.now.Owned {
		return
	}
	file := layout.TUFDir + "/" + string(c.Repo) + "/" + c.now.Anchor + ".root.json"
	switch {
	case c.now.Owned && !c.old.Owned:
		c.Hint(finding.OwnerChanged, file, "", "the package was claimed, and now has an owner")
	case c.old.Owned && !c.now.Owned:
		c.Hint(finding.OwnerChanged, file, "", "the package was released by its owner, and is now held by the registry")
	case c.now.Owned:
		c.Hint(finding.OwnerChanged, file, "", "the offline targets key replaced the owner's anchor %.12s", c.old.Anchor)
	case c.newRegistrar:
		c.Hint(finding.AnchorReplaced, file, "", "it replaced the anchor %.12s, and the offline targets key replaced the registrar key", c.old.Anchor)
	default:
		c.Damage(finding.AnchorReplaced, file, finding.Revoke("registrar"), "it replaced the anchor %.12s; unless the operator has revoked a key, the registrar secret is stolen", c.old.Anchor)
	}
}

func (c *change) compareKeys() {
	var roles []string
	for role, old := range c.old.Keys {
		if now := c.now.Keys[role]; old.Threshold != now.Threshold || !slices.Equal(old.IDs, now.IDs) {
			roles = append(roles, role)
		}
	}
	if slices.Sort(roles); len(roles) > 0 {
		c.Hint(finding.KeysChanged, c.Repo.Role(metadata.ROOT, c.now.Roles[metadata.ROOT].Version), "", "the keys or thresholds of these roles changed: %s", strings.Join(roles, ", "))
	}
}

// revoked reports whether something that old could sign is no longer valid.
func revoked(old, now auditfile.Keys) bool {
	return now.Threshold > old.Threshold || slices.ContainsFunc(old.IDs, func(id string) bool { return !slices.Contains(now.IDs, id) })
}

func (c *change) compareRoots() {
	if c.old.Anchor != c.now.Anchor {
		return // a new anchor starts a new chain
	}
	for version, old := range c.old.Roots {
		if now, ok := c.now.Roots[version]; ok && now != old {
			c.twoContents(c.Repo.Role(metadata.ROOT, version), version)
		}
	}
	if old, now := c.old.Roles[metadata.ROOT], c.now.Roles[metadata.ROOT]; now.Version < old.Version {
		c.wentBack(c.Repo.Role(metadata.ROOT, old.Version), metadata.ROOT, old, now)
		// The keys of an earlier root excuse nothing.
		c.now.Roles[metadata.ROOT], c.now.Keys = old, c.old.Keys
	}
	maps.Copy(c.now.Roots, c.old.Roots)
}

func (c *change) compareRole(role string, old auditfile.Role) {
	now, seen := c.now.Roles[role]
	if seen && (now.Version > old.Version || now == old) {
		return
	}
	keys, file := role, finding.RoleFile(c.Repo, role, now.Version)
	if role != metadata.TIMESTAMP && role != metadata.SNAPSHOT && role != metadata.TARGETS {
		keys = auditfile.Bins
	}
	switch {
	case !seen:
	case c.excused(keys):
		c.Hint(finding.WentBack, file, "", "%s went from version %d to another version %d, under new keys, as after a revocation", role, old.Version, now.Version)
		return
	case now.Version < old.Version:
		c.wentBack(file, role, old, now)
	default:
		c.twoContents(file, now.Version)
	}
	c.now.Roles[role] = old
}

// excused reports whether clients too have forgotten a role's versions: its keys
// were revoked by a role that has itself gone forward, or its anchor was replaced.
func (c *change) excused(keys string) bool {
	if c.old.Anchor != c.now.Anchor {
		return true
	}
	if keys == auditfile.Bins && c.targetsWentBack {
		return false
	}
	return revoked(c.old.Keys[keys], c.now.Keys[keys])
}

func (c *change) wentBack(file, role string, old, now auditfile.Role) {
	c.Damage(finding.WentBack, file, finding.ReindexOf(c.Repo), "%s went back from version %d to %d; %s", role, old.Version, now.Version, ifRestored)
}

func (c *change) twoContents(file string, version int64) {
	c.Damage(finding.TwoContents, file, finding.RecoverSince, "version %d had other contents before, so a ledger was restored or a key is stolen", version)
}

func (c *change) compareArchives() {
	for file, old := range c.old.Archives {
		now, listed := c.now.Archives[file]
		if !listed {
			if c.now.Archives == nil {
				c.now.Archives = map[string]string{}
			}
			c.now.Archives[file] = old
		} else if now != old && old != "" {
			c.Damage(finding.ArchiveChanged, file, finding.ReplaceArchive, "its record's sha256 changed from %s to %s", old, cmp.Or(now, "none"))
		}
	}
}
