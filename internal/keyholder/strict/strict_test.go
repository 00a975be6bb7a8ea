package strict_test

import (
	"bytes"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

func signedTop(t *testing.T, algorithm keys.Algorithm) (toplevel.Repo, subrepo.Quorum) {
	signer, err := keys.Generate(algorithm)
	if err != nil {
		t.Fatal(err)
	}
	top, only := toplevel.Repo{Name: "id/top"}, subrepo.Only(signer.Public())
	owned := map[string]subrepo.Target{"packages/a/root.json": subrepo.NewTarget([]byte("a"))}
	for _, err := range []error{
		top.SignRoot(subrepo.RootKeys{Root: only, Targets: only, Freshness: only}, time.Now(), signer),
		top.SignTargets(toplevel.Delegation{Bins: toplevel.Bins{Prefix: "bin", Count: 4}, Registrar: only, Owned: owned}, time.Now(), signer),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	return top, only
}

// mutants gives every member in turn another type, or adds a member beside it.
func mutants(file []byte) (all [][]byte) {
	for _, at := range regexp.MustCompile(`"[^"]+":`).FindAllIndex(file, -1) {
		var value jsontext.Value
		_ = json.UnmarshalDecode(jsontext.NewDecoder(bytes.NewReader(file[at[1]:])), &value)
		for _, other := range []string{`null`, `-1`, `99`, `""`, `[]`, `[null]`, `{}`, `{"x":null}`, string(value) + `,"zz":1`} {
			if other != string(value) {
				all = append(all, slices.Concat(file[:at[1]], []byte(other), file[at[1]+len(value):]))
			}
		}
	}
	return all
}

func TestNoAlteredRoleReadsAndVerifies(t *testing.T) {
	for _, algorithm := range []keys.Algorithm{keys.Ed25519, keys.ECDSAP256} {
		top, quorum := signedTop(t, algorithm)
		for file, accepts := range map[string]func([]byte) bool{
			string(top.Root().Data): func(raw []byte) bool {
				root, err := strict.ReadRoot(raw)
				return err == nil && root.Meets(quorum)
			},
			string(top.Targets.Data): func(raw []byte) bool {
				_, notASubrepos := strict.ReadTargets(raw)
				targets, err := strict.ReadTopTargets(raw)
				return notASubrepos != nil && err == nil && targets.Meets(quorum)
			},
		} {
			if !accepts([]byte(file)) {
				t.Fatalf("refused %s", file)
			}
			for _, mutant := range append(mutants([]byte(file)), []byte(file+" ")) {
				if accepts(mutant) {
					t.Errorf("accepted %s", mutant)
				}
			}
		}
	}
}

func TestSignaturesAreLimited(t *testing.T) {
	top, _ := signedTop(t, keys.Ed25519)
	padding := `{"signatures":[`
	for i := range 2 * strict.MaxKeys {
		padding += fmt.Sprintf(`{"keyid":"%d","sig":"00"},`, i)
	}
	_, err := strict.ReadRoot(bytes.Replace(top.Root().Data, []byte(`{"signatures":[`), []byte(padding), 1))
	if err == nil || !strings.Contains(err.Error(), "signatures") {
		t.Errorf("got %v", err)
	}
}
