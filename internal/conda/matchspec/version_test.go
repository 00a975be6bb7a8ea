package matchspec

import (
	"cmp"
	"errors"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func TestVersionOrder(t *testing.T) {
	// Each line is above the one before, and the versions in a line are equal.
	ladder := []string{
		"v9", "0.3 0.3.0 0.03 0!0.3", "0.3.1.rc 0.3.1.RC", "0.3.1+local 0.3.1+0local", "0.3.1 0.3.1+0 0_3-1", "0.3.1+1.x", "0.3.1+2",
		"1.0.2dev", "1.0.2_ 1.0.2-", "1.0.2a", "1.0.2a_", "1.0.2u", "1.0.2",
		"2.1dev1", "2.1a1", "2.1B2", "2.1.0dev1 2.1.dev1", "2.1.a1", "2.1.0rc1", "2.1 2.1.0.0", "2.1.post1 2.1.0post1", "2.1.9", "2.1.10", "2.1post1",
		"2024a", "2024", "99999999999999999999", "100000000000000000000", "1!0.1", "2!0",
	}
	for i, low := range ladder {
		for j, high := range ladder {
			for a := range strings.FieldsSeq(low) {
				for b := range strings.FieldsSeq(high) {
					if got := VersionOf(a).Compare(VersionOf(b)); got != cmp.Compare(i, j) {
						t.Errorf("%s compared with %s is %d", a, b, got)
					}
				}
			}
		}
	}
}

func TestMalformedVersionsSortFirstAndSatisfyNoComparison(t *testing.T) {
	for _, text := range []string{"", "1..2", "1.", ".1", "1._2", "_", "a!1", "!1", "1!2!3", "1+", "1+2+3", "1 2", "1.*", "é", strings.Repeat("1", 257)} {
		if _, err := ParseVersion(text); !errors.Is(err, fault.Input) {
			t.Errorf("%q: %v", text, err)
		}
		if v := VersionOf(text); v.Compare(VersionOf("0dev")) >= 0 || v.Compare(VersionOf(text)) != 0 {
			t.Errorf("%q is out of order", text)
		}
		for spec, want := range map[string]bool{"a": true, "a *": true, "a <9": false, "a !=9": false, "a !=9.*": false} {
			if mustParse(t, spec).MatchesVersion(VersionOf(text)) != want {
				t.Errorf("%q against %q is not %v", text, spec, want)
			}
		}
	}
}
