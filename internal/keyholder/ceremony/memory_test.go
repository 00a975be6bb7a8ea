package ceremony_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
)

// sign is one run of a key holder, whose memory lies beside the keys.
func sign(t *testing.T, keys *keyring.Offline, c *ceremony.Ceremony, accept ...string) (*ceremony.Recollection, error) {
	_, recollection, err := ceremony.Memory{Accept: accept}.SignAsHolder(t.Context(), c, keys, nil)
	return recollection, err
}

func TestWhatWasSignedIsNotUndoneUnseen(t *testing.T) {
	first, second := claim("id/packages/a", ownerKey), claim("id/packages/a", nextOwnerKey)
	usual, stricter := listing(rootKey, targetsKey), listing(rootKey, targetsKey)
	stricter.Root = quorum(2, rootKey, newKey)
	for _, c := range []struct {
		signed, next *ceremony.Ceremony
		want, accept string
	}{
		{anchoring(1, nil, first), anchoring(1, nil, nil), "DROPS the owned package a", "a"},
		{anchoring(1, first, nil), anchoring(1, first, first), "GIVES the package a", "a"},
		{anchoring(1, first, second), anchoring(1, first, first), "CHANGES the anchor", "a"},
		{anchoring(1, first, second), anchoring(1, first, nil), "DROPS the owned package a", "a"},
		{anchoring(1, first, second), anchoring(1, first, first, second), "CHANGES the anchor", "a"},
		{rotation(listing(newKey, targetsKey)), rotation(usual), "BRINGS BACK the root key", key(rootKey).ID()[:8]},
		{rotation(stricter), rotation(usual), "CHANGES the root threshold", "root-threshold"},
	} {
		keys := ring(t, rootKey, targetsKey)
		must(sign(t, keys, c.signed))
		must(sign(t, keys, c.signed)) // the same ceremony again departs from nothing
		_, err := sign(t, keys, c.next, "something-else")
		wantError(t, err, fault.Verification, c.want)
		wantError(t, err, fault.Verification, "--accept "+c.accept)
		if len(c.next.NextTargets[0].Signatures) > 0 {
			t.Errorf("%s: it was signed all the same", c.want)
		}
		wantLine(t, must(ceremony.Memory{Dir: keys.Dir}.Recall(c.next)).Reversals, c.want)
		wantLine(t, must(sign(t, keys, c.next, c.accept)).Summary().Changes[:1], c.want)
	}
}

func TestAChangeThatTheSummaryShowsNeedsNoAccept(t *testing.T) {
	keys, owned := ring(t, targetsKey), claim("id/packages/a", ownerKey)
	must(sign(t, keys, anchoring(1, nil, owned)))
	if _, err := sign(t, keys, anchoring(2, owned, nil)); err != nil {
		t.Error(err)
	}
}

func TestACeremonyMustStartFromWhatWasSeenPublished(t *testing.T) {
	keys := ring(t, rootKey, targetsKey)
	rotated := rotation(listing(rootKey, targetsKey))
	must(sign(t, keys, rotated)).Published()
	after := func(c *ceremony.Ceremony, root *strict.Root) *ceremony.Ceremony {
		c.Roots = append(c.Roots, *root)
		return c
	}
	for c, want := range map[*ceremony.Ceremony]string{
		anchoring(2, nil, nil):                                                       "is older than",
		after(anchoring(1, nil, nil), rotated.NextRoot):                              "is older than",
		after(anchoring(2, nil, nil), root(top, 2, listing(newKey, targetsKey))):     "does not continue",
		after(anchoring(2, claim("id/packages/a", ownerKey), nil), rotated.NextRoot): "does not continue",
	} {
		_, err := sign(t, keys, c)
		wantError(t, err, fault.Verification, want)
	}
	must(sign(t, keys, after(anchoring(2, nil, nil), rotated.NextRoot)))
}

func TestASignedNewChainMayBeContinued(t *testing.T) {
	keys, broken := ring(t, newKey, targetsKey), rotation(listing(newKey, targetsKey))
	broken.BreakChain = true
	must(sign(t, keys, broken))
	next := anchoring(2, nil, nil)
	next.Roots = []strict.Root{*broken.NextRoot}
	if _, err := sign(t, keys, next); err != nil {
		t.Error(err)
	}
}

func TestAMissingMemoryWarnsAndADamagedOneRefuses(t *testing.T) {
	var warnings []string
	memory := ceremony.Memory{Dir: filepath.Join(t.TempDir(), "memory"), Warn: func(text string) { warnings = append(warnings, text) }}
	recollection := must(memory.Recall(anchoring(1, nil, nil)))
	wantLine(t, warnings, "has no memory")
	recollection.Signed()

	path := must(filepath.Glob(filepath.Join(memory.Dir, "*.memory")))[0]
	for _, text := range []string{strings.Replace(string(must(os.ReadFile(path))), top, "other/top", 1), `{"tufshard_signer_memory":1,"repo":"id/top"}`, ""} {
		check(os.WriteFile(path, []byte(text), 0o600))
		_, err := memory.Recall(anchoring(1, nil, nil))
		wantError(t, err, fault.Input, "not a usable memory")
	}

	check(os.RemoveAll(memory.Dir))
	check(os.WriteFile(memory.Dir, nil, 0o600))
	recollection.Signed()
	wantLine(t, warnings, "will not be remembered")
}

func TestAHolderIsToldOfKeysThatDoNotSign(t *testing.T) {
	_, err := sign(t, ring(t, ownerKey), anchoring(1, nil, nil))
	wantError(t, err, fault.Input, "no key in")

	keys, other := ring(t, targetsKey), must(ring(t, ownerKey).Files())[0].Path
	_, _, err = ceremony.Memory{}.SignAsHolder(t.Context(), anchoring(1, nil, nil), keys, []string{other})
	wantError(t, err, fault.Input, "is not a key that signs")
	if left := must(filepath.Glob(filepath.Join(keys.Dir, "*.memory"))); len(left) > 0 {
		t.Errorf("a refused signing is remembered in %v", left)
	}
}
