package audit

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/auditfile"
)

const (
	// recoverSince raises the ledger above what the saved audit has seen.
	recoverSince = "tufshard recover --since FILE"
	ifRestored   = "if the ledger went back too, run '" + recoverSince + "'"
)

// compare reports what has changed. It also carries into a.seen what that lacks
// or has lower, so that saving over a rollback does not make the next audit forget it.
func (a *auditor) compare(before *auditfile.Audit) (findings []Finding, err error) {
	paths := before.Paths()
	for _, name := range a.Packages {
		if repo := layout.Package(name); a.top.lacks(repo) && !slices.Contains(paths, repo) {
			return nil, fault.NotFound.Errorf("the channel has no package %s", name)
		}
	}
	oldTop, errOld := before.Get(layout.Top)
	newTop, errNew := a.seen.Get(layout.Top)
	if err := cmp.Or(errOld, errNew); err != nil {
		return nil, err
	}
	newRegistrar := oldTop != nil && newTop != nil && revoked(oldTop.Keys[binRole], newTop.Keys[binRole])
	// The top-level repo sorts last, and its rollback decides what a new anchor means.
	slices.Reverse(paths)
	topWentBack := false
	for _, path := range paths {
		old, errOld := before.Get(path)
		now, errNew := a.seen.Get(path)
		if err := cmp.Or(errOld, errNew); err != nil {
			return nil, err
		}
		c := change{look: a.look(path), old: old, now: now, newRegistrar: newRegistrar, topWentBack: topWentBack}
		keep := c.judge()
		findings = append(findings, c.findings...)
		if path == layout.Top {
			topWentBack = slices.ContainsFunc(findings, func(f Finding) bool { return f.Severity == Damage })
		}
		if a.Save != "" {
			if err := a.seen.Put(keep); err != nil {
				return nil, err
			}
		}
	}
	return findings, nil
}

// change is one repo in two audits.
type change struct {
	*look
	old, now *auditfile.Repo
	// newRegistrar is set if the offline targets key has replaced the key of the bins.
	newRegistrar bool
	topWentBack  bool
}

func (c change) hint(kind Kind, file, format string, args ...any) {
	c.add(Finding{Severity: Hint, Kind: kind, File: file, Message: fmt.Sprintf(format, args...)})
}

// judge returns what to save of the repo.
func (c change) judge() *auditfile.Repo {
	bin := c.top.binFile(c.repo.AnchorTarget())
	switch {
	case c.now == nil:
		if c.repo != layout.Top && c.top.lacks(c.repo) && c.wants(packageOf(c.repo)) {
			c.damage(Vanished, bin, reindex, "it no longer has the anchor, which even a removed package keeps; %s", ifRestored)
		}
	case c.topWentBack && c.now.Anchor != c.old.Anchor:
		c.damage(AnchorReplaced, bin, reindex, "the anchor %.12s is gone, and the top-level repo went back; %s", c.old.Anchor, ifRestored)
	default:
		c.compare()
		return c.now
	}
	return c.old
}

func (c change) compare() {
	c.compareAnchor()
	c.compareKeys()
	c.compareRoots()
	for role, old := range c.old.Roles {
		if role != metadata.ROOT {
			c.compareRole(role, old)
		}
	}
	if c.now.Empty && !c.old.Empty {
		c.hint(Vanished, c.repo.Role(metadata.TARGETS, c.now.Roles[metadata.TARGETS].Version), "all of the package's records were removed")
	}
	c.compareArchives()
}

// compareAnchor raises the alarm unless an offline key accounts for a new
// anchor, since replacing one is just what a thief of the registrar secret does.
func (c change) compareAnchor() {
	if c.old.Anchor == c.now.Anchor && c.old.Owned == c.now.Owned {
		return
	}
	file := layout.TUFDir + "/" + string(c.repo) + "/" + c.now.Anchor + ".root.json"
	switch {
	case c.now.Owned && !c.old.Owned:
		c.hint(OwnerChanged, file, "the package was claimed, and now has an owner")
	case c.old.Owned && !c.now.Owned:
		c.hint(OwnerChanged, file, "the package was released by its owner, and is now held by the registry")
	case c.now.Owned:
		c.hint(OwnerChanged, file, "the offline targets key replaced the owner's anchor %.12s", c.old.Anchor)
	case c.newRegistrar:
		c.hint(AnchorReplaced, file, "it replaced the anchor %.12s, and the offline targets key replaced the registrar key", c.old.Anchor)
	default:
		c.damage(AnchorReplaced, file, revoke("registrar"), "it replaced the anchor %.12s; unless the operator has revoked a key, the registrar secret is stolen", c.old.Anchor)
	}
}

func (c change) compareKeys() {
	var roles []string
	for role, old := range c.old.Keys {
		if now := c.now.Keys[role]; old.Threshold != now.Threshold || !slices.Equal(old.IDs, now.IDs) {
			roles = append(roles, role)
		}
	}
	if slices.Sort(roles); len(roles) > 0 {
		c.hint(KeysChanged, c.repo.Role(metadata.ROOT, c.now.Roles[metadata.ROOT].Version), "the keys or thresholds of these roles changed: %s", strings.Join(roles, ", "))
	}
}

// revoked reports whether something that old could sign is no longer valid.
func revoked(old, now auditfile.Keys) bool {
	return now.Threshold > old.Threshold || slices.ContainsFunc(old.IDs, func(id string) bool { return !slices.Contains(now.IDs, id) })
}

func (c change) compareRoots() {
	if c.old.Anchor != c.now.Anchor {
		return // a new anchor starts a new chain
	}
	for version, old := range c.old.Roots {
		if now, ok := c.now.Roots[version]; ok && now != old {
			c.twoContents(c.repo.Role(metadata.ROOT, version), version)
		}
	}
	if old, now := c.old.Roles[metadata.ROOT], c.now.Roles[metadata.ROOT]; now.Version < old.Version {
		c.wentBack(c.repo.Role(metadata.ROOT, old.Version), metadata.ROOT, old, now)
		// The keys of an earlier root excuse nothing.
		c.now.Roles[metadata.ROOT], c.now.Keys = old, c.old.Keys
	}
	maps.Copy(c.now.Roots, c.old.Roots)
}

func (c change) compareRole(role string, old auditfile.Role) {
	now, seen := c.now.Roles[role]
	if seen && (now.Version > old.Version || now == old) {
		return
	}
	keys, file := role, roleFile(c.repo, role, now.Version)
	if !slices.Contains(roleNames[:], role) {
		keys = binRole
	}
	switch {
	case !seen:
	case c.excused(keys):
		c.hint(WentBack, file, "%s went from version %d to another version %d, under new keys, as after a revocation", role, old.Version, now.Version)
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
func (c change) excused(keys string) bool {
	if c.old.Anchor != c.now.Anchor {
		return true
	}
	if keys == binRole && c.top.Targets.Version < c.old.Roles[metadata.TARGETS].Version {
		return false
	}
	return revoked(c.old.Keys[keys], c.now.Keys[keys])
}

func (c change) wentBack(file, role string, old, now auditfile.Role) {
	c.damage(WentBack, file, reindexOf(c.repo), "%s went back from version %d to %d; %s", role, old.Version, now.Version, ifRestored)
}

func (c change) twoContents(file string, version int64) {
	c.damage(TwoContents, file, recoverSince, "version %d had other contents before, so a ledger was restored or a key is stolen", version)
}

func (c change) compareArchives() {
	for file, old := range c.old.Archives {
		now, listed := c.now.Archives[file]
		if !listed {
			if c.now.Archives == nil {
				c.now.Archives = map[string]string{}
			}
			c.now.Archives[file] = old
		} else if now != old && old != "" {
			c.damage(ArchiveChanged, file, replaceArchive, "its record's sha256 changed from %s to %s", old, cmp.Or(now, "none"))
		}
	}
}
