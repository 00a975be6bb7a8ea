package ceremony_test

import (
	"slices"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/toplevel"
)

func TestKeyHoldersSignCopiesThatAreJoined(t *testing.T) {
	listed := listing(rootKey, targetsKey)
	listed.Root = quorum(2, newKey, ownerKey)
	draft := write(t, rotation(listed))
	var copies []string
	for _, seed := range []int{rootKey, targetsKey, newKey, ownerKey} {
		wantError(t, must(ceremony.Read(draft, copies...)).CheckSigned(), fault.Input, "too few signatures")
		c := must(ceremony.Read(draft))
		if used := must(c.Sign(t.Context(), ring(t, seed, nextOwnerKey))); !slices.Equal(used, []string{key(seed).ID()}) {
			t.Errorf("key %d signed as %q", seed, used)
		}
		copies = append(copies, write(t, c))
	}
	c := must(ceremony.Read(draft, copies...))
	if err := c.NextRoot.Follows(c.Root()); err != nil || c.CheckSigned() != nil || !c.Summary().Ready || c.ID() != rotation(listed).ID() {
		t.Errorf("%v, %+v", err, c.Summary())
	}
	for _, alter := range []func(*ceremony.Ceremony){
		func(c *ceremony.Ceremony) { c.Revoke = true },
		func(c *ceremony.Ceremony) { c.BreakChain = true },
		func(c *ceremony.Ceremony) { c.NextRoot = root(top, 2, listing(newKey, targetsKey)) },
		func(c *ceremony.Ceremony) { c.NextTargets = nil },
		func(c *ceremony.Ceremony) { c.Claims = []*owner.Roles{claim("id/packages/a", ownerKey)} },
	} {
		other := rotation(listed)
		alter(other)
		_, err := ceremony.Read(draft, write(t, other))
		wantError(t, err, fault.Input, "different ceremonies")
	}
}

func TestOldKeysAreExcusedOnlyWhereTheCeremonySaysSo(t *testing.T) {
	for _, c := range []struct {
		breakChain, revoke bool
		signedBy           []int
		ready              bool
	}{
		{false, false, []int{rootKey, targetsKey, newKey}, true},
		{false, true, []int{newKey}, false},
		{true, false, []int{newKey}, false},
		{true, true, []int{newKey}, true},
		{true, true, []int{rootKey, targetsKey}, false},
	} {
		r := rotation(listing(newKey, newKey))
		r.BreakChain, r.Revoke = c.breakChain, c.revoke
		must(r.Sign(t.Context(), ring(t, c.signedBy...)))
		if err := r.CheckSigned(); (err == nil) != c.ready {
			t.Errorf("%+v: %v", c, err)
		}
	}
	same := rotation(listing(rootKey, targetsKey))
	same.BreakChain, same.Revoke = true, true
	wantError(t, same.CheckSigned(), fault.Input, "too few signatures")
}

func TestPartsMustFitTogether(t *testing.T) {
	type edit = func(c *ceremony.Ceremony)
	usual, plain := listing(rootKey, targetsKey), delegation(nil)
	first := claim("id/packages/a", ownerKey)
	become := func(other *ceremony.Ceremony) edit { return func(c *ceremony.Ceremony) { *c = *other } }
	for _, c := range []struct {
		want  string
		alter edit
	}{
		{"too few or too many", func(c *ceremony.Ceremony) { c.Roots = nil }},
		{"too few or too many", func(c *ceremony.Ceremony) { c.Roots = slices.Repeat(c.Roots, trust.MaxNewRoots+1) }},
		{"too few or too many", become(anchoring(1, nil, nil, nil, nil))},
		{"not of a channel", func(c *ceremony.Ceremony) { c.Roots[0] = *root("id/catalog", 1, usual, rootKey) }},
		{"not signed by its own keys", func(c *ceremony.Ceremony) { c.Roots[0] = *root(top, 1, usual, newKey) }},
		{"not signed by the keys of root 1", func(c *ceremony.Ceremony) {
			c.Roots = append(c.Roots, *root(top, 2, listing(newKey, targetsKey), newKey))
		}},
		{"published targets is not signed", func(c *ceremony.Ceremony) { c.Targets = targets(top, 1, plain, onlineKey) }},
		{"published targets is not signed", func(c *ceremony.Ceremony) { c.Targets = targets("other/top", 1, plain, targetsKey) }},
		{"new root does not follow", func(c *ceremony.Ceremony) { c.NextRoot = root(top, 3, usual) }},
		{"new root does not follow", func(c *ceremony.Ceremony) { c.NextRoot = root("other/top", 2, usual) }},
		{"no targets for them to sign", func(c *ceremony.Ceremony) { c.NextRoot, c.NextTargets = root(top, 2, listing(rootKey, newKey)), nil }},
		{"nothing to sign", become(anchoring(1, nil))},
		{"new targets do not follow", func(c *ceremony.Ceremony) { c.NextTargets[0] = targets(top, 3, plain) }},
		{"new targets do not follow", func(c *ceremony.Ceremony) { c.NextTargets[0] = targets("other/top", 2, plain) }},
		{"number of bins and not their names", func(c *ceremony.Ceremony) {
			c.NextTargets[0] = targets(top, 2, toplevel.Delegation{Bins: toplevel.Bins{Prefix: "bin", Count: 8}, Registrar: plain.Registrar})
		}},
		{"does not hold the root", func(c *ceremony.Ceremony) { c.NextTargets[0] = targets(top, 2, delegation(first)) }},
		{"does not hold the root", func(c *ceremony.Ceremony) {
			misplaced := delegation(first)
			misplaced.Owned["packages/b/root.json"] = misplaced.Owned["packages/a/root.json"]
			c.NextTargets[0], c.Claims = targets(top, 2, misplaced), []*owner.Roles{first}
		}},
		{"does not hold the root", become(anchoring(1, nil, claim("other/packages/a", ownerKey)))},
	} {
		altered := rotation(usual)
		c.alter(altered)
		_, err := ceremony.Read(write(t, altered))
		wantError(t, err, fault.Input, c.want)
	}
}

// The first of two targets is valid alone, so it must not hide a change that the second undoes.
func TestOnlyATransferHasTwoNewTargets(t *testing.T) {
	first, bridge, last := claim("id/packages/a", ownerKey), claim("id/packages/a", nextOwnerKey), claim("id/packages/a", newKey)
	b, c, nextC := claim("id/packages/b", ownerKey), claim("id/packages/c", ownerKey), claim("id/packages/c", nextOwnerKey)
	transfer := func(alter func(interim, final *toplevel.Delegation)) error {
		interim, final := delegation(bridge, b), delegation(last, b)
		alter(&interim, &final)
		drafted := anchoring(1, nil)
		drafted.Targets = targets(top, 1, delegation(first, b), targetsKey)
		drafted.NextTargets = []strict.TopTargets{targets(top, 2, interim), targets(top, 3, final)}
		drafted.Claims = []*owner.Roles{first, bridge, last, b, c, nextC}
		_, err := ceremony.Read(write(t, drafted))
		return err
	}
	check(transfer(func(_, _ *toplevel.Delegation) {}))
	for _, alter := range []func(interim, final *toplevel.Delegation){
		func(interim, _ *toplevel.Delegation) { interim.Registrar = quorum(1, newKey) },
		func(interim, _ *toplevel.Delegation) { interim.Bins.Prefix = "bin2" },
		func(interim, _ *toplevel.Delegation) { *interim = delegation(first, b) },
		func(interim, _ *toplevel.Delegation) { *interim = delegation(bridge) },
		func(interim, final *toplevel.Delegation) {
			*interim, *final = delegation(bridge, c), delegation(last, nextC)
		},
		func(_, final *toplevel.Delegation) { *final = delegation(b) },
		func(_, final *toplevel.Delegation) { *final = delegation(first, b) },
		func(_, final *toplevel.Delegation) { *final = delegation(bridge, b) },
	} {
		wantError(t, transfer(alter), fault.Input, "not just the bridge")
	}
}

func TestTheChannelAndTheClockAreChecked(t *testing.T) {
	c := rotation(listing(newKey, targetsKey))
	check(c.CheckChannel(*root(top, 1, listing(rootKey, targetsKey))))
	for _, trusted := range []*strict.Root{root(top, 1, listing(newKey, targetsKey)), c.NextRoot} {
		wantError(t, c.CheckChannel(*trusted), fault.Verification, "does not continue")
	}
	c.NextTargets = nil
	for _, c := range []*ceremony.Ceremony{c, anchoring(1, nil, nil)} {
		check(c.CheckExpiry(expires.Add(-time.Second)))
		wantError(t, c.CheckExpiry(expires), fault.Input, "outdated")
	}
}

func TestTheSummaryShowsEveryChange(t *testing.T) {
	listed := listing(newKey, targetsKey)
	listed.Targets = quorum(2, targetsKey, newKey)
	rotated := rotation(listed)
	rotated.NextTargets[0] = targets(top, 2, toplevel.Delegation{Bins: toplevel.Bins{Prefix: "bin2", Count: 8}, Registrar: quorum(1, newKey)})
	rotated.Revoke, rotated.BreakChain = true, true
	first, second := claim("id/packages/a", ownerKey), claim("id/packages/a", nextOwnerKey)
	for c, changes := range map[*ceremony.Ceremony][]string{
		rotated: {
			"Adds the root key " + key(newKey).ID(), "Removes the root key " + key(rootKey).ID(), "targets threshold from 1 of 1 to 2 of 2",
			"Adds the registrar key", `with 8 named "bin2"`, "stolen or lost", "NEW root.json",
		},
		anchoring(1, nil, first):    {"Claims the package a", "releases by key " + key(ownerKey).ID()},
		anchoring(1, first, second): {"Replaces the anchor of the owned package a", key(nextOwnerKey).ID()},
		anchoring(1, first, nil):    {"Releases the package a"},
	} {
		for _, change := range changes {
			wantLine(t, must(ceremony.Read(write(t, c))).Summary().Changes, change)
		}
	}
	wantLine(t, anchoring(1, first, first).Summary().Afterwards, "owned package a: anchor")
}
