package ceremony

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/subrepo"
)

// Summary says in plain words what a ceremony does.
type Summary struct {
	ID        string   `json:"id"`
	ChannelID string   `json:"channel_id"`
	Changes   []string `json:"changes"`
	// Afterwards does not depend on what the file claims to be published.
	Afterwards []string `json:"afterwards"`
	Needs      []Need   `json:"needs"`
	// Ready says that every threshold is met.
	Ready bool `json:"ready"`
}

// Summary compares the drafts with the published roles.
func (c *Ceremony) Summary() Summary {
	s := Summary{ID: c.ID(), ChannelID: strings.TrimSuffix(c.Root().Repo, "/"+string(layout.Top)), Needs: c.Needs(), Ready: c.CheckSigned() == nil}
	if c.NextRoot != nil {
		s.describeRoot(c.Root(), *c.NextRoot)
	}
	before := c.Targets
	for _, next := range c.NextTargets {
		s.describeTargets(c, before, next)
		before = next
	}
	if c.NextRoot != nil && c.NextRoot.Version > c.Root().Version+1 {
		s.change("SUPERSEDES the roots after %d and before %d, which may be a thief's; nothing that they changed is kept.", c.Root().Version, c.NextRoot.Version)
	}
	if len(c.NextTargets) > 0 && c.NextTargets[0].Version > c.Targets.Version+1 {
		s.change("SUPERSEDES the targets after %d and before %d, which may be a thief's; no claim in them is kept.", c.Targets.Version, c.NextTargets[0].Version)
	}
	if c.Revoke {
		s.change("The keys that leave count as stolen or lost: whatever the tree holds beyond the ledger is overwritten.")
	}
	if c.BreakChain {
		s.change("The current root keys need not sign, so EVERY CLIENT MUST BE GIVEN A NEW root.json.")
	}
	root, targets := c.FinalRoot(), c.FinalTargets()
	s.Afterwards = []string{
		fmt.Sprintf("root: %s, until %s", quorumText(root.Keys.Root), date(root.Expires)),
		fmt.Sprintf("targets: %s, until %s", quorumText(root.Keys.Targets), date(targets.Expires)),
		"freshness: " + quorumText(root.Keys.Freshness),
		fmt.Sprintf("registrar: %s, for %d bins", quorumText(targets.Registrar), targets.Bins.Count),
		fmt.Sprintf("owned packages: %d", len(targets.Owned)),
	}
	for _, path := range slices.Sorted(maps.Keys(targets.Owned)) {
		s.Afterwards = append(s.Afterwards, fmt.Sprintf("owned package %s: anchor %x", packageOf(path), targets.Owned[path].SHA256))
	}
	return s
}

// Differences says in words how one published root and targets role differ from earlier ones.
func Differences(root, laterRoot strict.Root, targets, laterTargets strict.TopTargets) []string {
	var s Summary
	s.describeRoot(root, laterRoot)
	s.describeTargets(&Ceremony{}, targets, laterTargets)
	return slices.DeleteFunc(s.Changes, func(line string) bool { return strings.Contains(line, ", and expires at ") })
}

func (s *Summary) change(format string, args ...any) {
	s.Changes = append(s.Changes, fmt.Sprintf(format, args...))
}

func (s *Summary) describeRoot(before, next strict.Root) {
	s.change("Root %d replaces root %d, and expires at %s instead of %s.", next.Version, before.Version, date(next.Expires), date(before.Expires))
	s.describeQuorum(metadata.ROOT, before.Keys.Root, next.Keys.Root)
	s.describeQuorum(metadata.TARGETS, before.Keys.Targets, next.Keys.Targets)
	s.describeQuorum("freshness", before.Keys.Freshness, next.Keys.Freshness)
}

func (s *Summary) describeQuorum(role string, before, next subrepo.Quorum) {
	for _, key := range next.Keys {
		if !slices.Contains(strict.IDs(before), key.ID()) {
			s.change("Adds the %s key %s (%s).", role, key.ID(), key.TUF().Scheme)
		}
	}
	for _, id := range strict.IDs(before) {
		if !slices.Contains(strict.IDs(next), id) {
			s.change("Removes the %s key %s.", role, id)
		}
	}
	if before.Threshold != next.Threshold {
		s.change("Changes the %s threshold from %d of %d to %d of %d.", role, before.Threshold, len(before.Keys), next.Threshold, len(next.Keys))
	}
}

func (s *Summary) describeTargets(c *Ceremony, before, next strict.TopTargets) {
	s.change("Targets %d replaces targets %d, and expires at %s instead of %s.", next.Version, before.Version, date(next.Expires), date(before.Expires))
	s.describeQuorum("registrar", before.Registrar, next.Registrar)
	if before.Bins != next.Bins {
		s.change("Replaces the %d bins named %q with %d named %q.", before.Bins.Count, before.Bins.Prefix, next.Bins.Count, next.Bins.Prefix)
	}
	paths := slices.AppendSeq(slices.Collect(maps.Keys(before.Owned)), maps.Keys(next.Owned))
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		name := packageOf(path)
		old, was := before.Owned[path]
		anchor, is := next.Owned[path]
		if sameFile(old, anchor) && was == is {
			continue
		}
		if !is {
			s.change("Releases the package %s: the online keys can sign it again.", name)
			continue
		}
		root, known := c.Anchor(anchor)
		verb := map[bool]string{false: "Claims the package %s for an owner", true: "Replaces the anchor of the owned package %s"}[was]
		if !known {
			s.change(verb+", with the anchor %x.", name, anchor.SHA256)
			continue
		}
		s.change(verb+". Its root %d is signed by %s, and its releases by %s.", name, root.Version, quorumText(root.Keys.Root), quorumText(root.Keys.Targets))
	}
}

func date(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func quorumText(quorum subrepo.Quorum) string {
	ids := strict.IDs(quorum)
	if len(ids) == 1 {
		return "key " + ids[0]
	}
	return fmt.Sprintf("%d of the %d keys %s", quorum.Threshold, len(ids), strings.Join(ids, ", "))
}
