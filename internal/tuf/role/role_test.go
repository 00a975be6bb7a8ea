package role

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/secure-systems-lab/go-securesystemslib/cjson"
	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/keys"
)

func signers(t testing.TB) (a, b *keys.Signer) {
	secret, err := keys.ParseSecret(strings.Repeat("01", 32))
	if err != nil {
		t.Fatal(err)
	}
	return secret.Derive(keys.Content, "a"), secret.Derive(keys.Content, "b")
}

func authority(threshold int, signers ...*keys.Signer) Authority {
	a := Authority{Keys: map[string]*metadata.Key{}, Threshold: threshold}
	for _, s := range signers {
		a.Keys[s.ID()] = s.Public().TUF()
		a.KeyIDs = append(a.KeyIDs, s.ID())
	}
	return a
}

var header = Header{Repo: "id/packages/a", Version: 12, Expires: time.Date(2031, 2, 3, 4, 5, 6, 7, time.FixedZone("", 3600))}

func TestFastPathAgreesWithGoTUF(t *testing.T) {
	a, b := signers(t)
	root := NewRoot(header)
	for _, name := range metadata.TOP_LEVEL_ROLE_NAMES {
		ids, _ := ListKeys(root.Keys, []keys.PublicKey{a.Public(), b.Public()}, 1)
		root.Roles[name] = &metadata.Role{KeyIDs: ids, Threshold: 1}
	}
	targets := NewTargets(header)
	targets.Targets["x/shards/msgpack.zst"] = NewTarget("", 5, [32]byte{1}, []byte(`{"depends":["b","c-d"]}`))
	targets.Targets["packages/x/root.json"] = NewTarget("", 5, [32]byte{1}, []byte(`{"newest":"09af"}`))
	targets.Targets["packages/a/root.json"] = NewTarget("", 0, [32]byte{2}, nil)
	differential(t, root)
	differential(t, targets)
	differential(t, NewTimestamp(header, Pin(3, []byte("x"))))
	differential(t, NewSnapshot(header, map[string]*metadata.MetaFiles{"targets.json": Pin(1, []byte("x")), "bin-0.json": {Version: 2}}))
}

var jsonToken = regexp.MustCompile(`"[^"]*"|\d+|true|.`)

// mutate replaces, drops or repeats tokens, so that much of its output still parses.
func mutate(random *rand.Rand, data []byte) []byte {
	tokens := jsonToken.FindAllString(string(data), -1)
	odd := []string{"null", "0", "-1", "1.0", "1e2", "01", "9007199254740993", `""`, `"é"`, `"\u0061"`, `"\n"`, `"<"`, `"AB"`, `"ab"`,
		"[]", "{}", "false", " ", `"root"`, `"2031-02-03T03:05:06+00:00"`, `"2031-02-03T03:05:06.5Z"`, `"2.0.0"`, `"1.0"`, `"Version"`}
	i := random.IntN(len(tokens))
	j := min(len(tokens), i+1+random.IntN(16))
	switch random.IntN(4) {
	case 0:
		tokens[i] = odd[random.IntN(len(odd))]
	case 1:
		tokens[i] = tokens[random.IntN(len(tokens))]
	case 2:
		tokens = slices.Delete(tokens, i, j)
	case 3:
		tokens = slices.Insert(tokens, i, slices.Clone(tokens[i:j])...)
	}
	return []byte(strings.Join(tokens, ""))
}

func differential[T metadata.Roles](t *testing.T, signed *T) {
	t.Run(fmt.Sprintf("%T", *signed), func(t *testing.T) {
		a, b := signers(t)
		file, err := Sign(signed, a, b)
		if err != nil {
			t.Fatal(err)
		}
		if role, ok := decodeCanonical[T](file); !ok || !role.signedByEd25519(authority(2, a, b)) {
			t.Fatalf("our own file missed the fast path: %s", file)
		}
		random := rand.New(rand.NewPCG(1, 2))
		fast := 0
		for range 3000 {
			if compare[T](t, mutate(random, file), authority(2, a, b)) {
				fast++
			}
		}
		if fast < 10 {
			t.Errorf("only %d mutants took the fast path", fast)
		}
	})
}

// compare reports whether raw took the fast path.
func compare[T metadata.Roles](t *testing.T, raw []byte, by Authority) bool {
	fast, ok := decodeCanonical[T](raw)
	if !ok {
		return false
	}
	slow, err := decodeGeneral[T](raw)
	if err != nil {
		t.Fatalf("only go-tuf refuses %s: %v", raw, err)
	}
	want, _ := cjson.EncodeCanonical(slow.Signed)
	got, _ := cjson.EncodeCanonical(fast.Signed)
	if !bytes.Equal(got, want) || !bytes.Equal(fast.payload, want) || fast.Header != slow.Header {
		t.Fatalf("%s\ndecodes to %s\nnot %s", raw, got, want)
	}
	if got, want := fast.signedByEd25519(by), slow.verifyGeneral(by); got != (want == nil) {
		t.Fatalf("%s: fast path says %v, go-tuf %v", raw, got, want)
	}
	return true
}

func FuzzDecode(f *testing.F) {
	a, _ := signers(f)
	targets := NewTargets(header)
	targets.Targets["x"] = NewTarget("x", 5, [32]byte{1}, []byte(`{"depends":["b"]}`))
	first, _ := Sign(targets, a)
	second, _ := Sign(NewTimestamp(header, Pin(1, first)), a)
	f.Add(first)
	f.Add(second)
	f.Fuzz(func(t *testing.T, raw []byte) {
		compare[Root](t, raw, authority(1, a))
		compare[Targets](t, raw, authority(1, a))
		compare[Snapshot](t, raw, authority(1, a))
		compare[Timestamp](t, raw, authority(1, a))
	})
}

func TestFastPathLeavesInvalidRolesToGoTUF(t *testing.T) {
	a, _ := signers(t)
	rootWithoutRoles, _ := Sign(NewRoot(header), a)
	if _, err := Decode[Root](rootWithoutRoles); err == nil {
		t.Error("accepted a root without roles")
	}
	versionZero, _ := Sign(NewTargets(Header{Repo: "x"}), a)
	twice, _ := envelope([]metadata.Signature{{KeyID: "k"}, {KeyID: "k"}}, must(encodeCanonical(NewTargets(header), 0)))
	for _, raw := range [][]byte{versionZero, twice} {
		if _, err := Decode[Targets](raw); err == nil {
			t.Errorf("accepted %s", raw)
		}
	}
}

func must(data []byte, _ bool) []byte { return data }

func TestVerifyCountsDistinctKeys(t *testing.T) {
	a, b := signers(t)
	file, _ := Sign(NewTargets(header), a)
	role, _ := Decode[Targets](file)
	role.Signatures = append(role.Signatures, metadata.Signature{KeyID: "alias", Signature: role.Signatures[0].Signature})
	aliased := authority(2, a)
	aliased.Keys["alias"], aliased.KeyIDs = a.Public().TUF(), append(aliased.KeyIDs, "alias")
	for name, by := range map[string]Authority{
		"one key under two IDs": aliased, "too few": authority(2, a, b), "another key": authority(1, b), "no threshold": authority(0, a),
	} {
		if role.Verify(by) == nil {
			t.Errorf("%s: verified", name)
		}
	}
	if err := role.Verify(authority(1, a, b)); err != nil {
		t.Error(err)
	}
}

func TestUnusualRolesAreSignedAsGoTUFWould(t *testing.T) {
	a, _ := signers(t)
	for path, custom := range map[string]string{"a\n\"é": `{"depends":[]}`, "b": `{"z":1, "a":"<"}`, "c": `{"newest":"0","a":"0"}`} {
		targets := NewTargets(header)
		targets.Targets[path] = NewTarget(path, 1, [32]byte{}, []byte(custom))
		file, err := Sign(targets, a)
		if err != nil || !json.Valid(file) {
			t.Fatalf("%s: %v", file, err)
		}
		role, err := decodeGeneral[Targets](file)
		if err != nil || role.verifyGeneral(authority(1, a)) != nil {
			t.Errorf("go-tuf refuses %s: %v", file, err)
		}
	}
}
