package audit

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/secure-systems-lab/go-securesystemslib/cjson"
	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// keyUse is a key that can sign a role today.
type keyUse struct {
	// material is the same for one key however it is written.
	material [16]byte
	role     string
}

// checkKeys checks every key ID in the chain, and returns the current keys.
func (in *inspector) checkKeys(v *verifiedRepo) (uses []keyUse) {
	for _, root := range v.roots {
		in.checkKeyIDs(in.Repo.Role(metadata.ROOT, root.Version), root.Signed.Keys)
	}
	use := func(role string, authority role.Authority) {
		for _, id := range authority.KeyIDs {
			material, ok := materialOf(authority.Keys[id])
			if ok && !slices.ContainsFunc(uses, func(u keyUse) bool { return u.material == material }) {
				uses = append(uses, keyUse{material, role})
			}
		}
	}
	for _, roleName := range roleNames {
		use(roleName, role.AuthorityOf(v.Root.Signed, roleName))
	}
	if d := v.Targets.Signed.Delegations; in.Repo == layout.Top && d != nil && d.SuccinctRoles != nil {
		in.checkKeyIDs(v.targetsFile(), d.Keys)
		use(auditfile.Bins, role.Authority{Keys: d.Keys, KeyIDs: d.SuccinctRoles.KeyIDs})
	}
	return uses
}

func (in *inspector) checkKeyIDs(file string, table map[string]*metadata.Key) {
	for id, key := range table {
		if want := idOf(key); id != want {
			in.Damage(finding.WrongKeyID, file, replaceKey(in.Repo, in.owned, metadata.ROOT), "it lists as %.64q a key whose ID is %q; some TUF clients refuse that", id, want)
		}
	}
}

func replaceKey(repo layout.Repo, owned bool, role string) string {
	switch {
	case role == metadata.TIMESTAMP || role == metadata.SNAPSHOT:
		return finding.Revoke("freshness")
	case owned:
		return finding.OwnerRotate
	case repo == layout.Top && role != auditfile.Bins:
		return finding.Revoke(role)
	case role == metadata.TARGETS:
		return finding.Revoke("content")
	}
	return finding.Revoke("registrar")
}

// idOf does without package keys, which would bring a KMS library into client/audit.
func idOf(key *metadata.Key) string {
	if key == nil {
		return ""
	}
	// Encoding a key takes a quarter as long as checking a signature, and nearly every key has this one shape.
	if _, ok := ed25519Of(key); ok && key.Scheme == metadata.KeySchemeEd25519 && len(key.UnrecognizedFields)+len(key.Value.UnrecognizedFields) == 0 {
		return hexSum([]byte(`{"keytype":"ed25519","keyval":{"public":"` + key.Value.PublicKey + `"},"scheme":"ed25519"}`))
	}
	encoded, err := cjson.EncodeCanonical(key)
	if err != nil {
		return ""
	}
	return hexSum(encoded)
}

func ed25519Of(key *metadata.Key) (ed25519.PublicKey, bool) {
	raw, err := hex.DecodeString(key.Value.PublicKey)
	return raw, key.Type == metadata.KeyTypeEd25519 && err == nil && len(raw) == ed25519.PublicKeySize
}

func materialOf(key *metadata.Key) (material [16]byte, ok bool) {
	if key == nil {
		return material, false
	}
	if raw, ok := ed25519Of(key); ok {
		return [16]byte(raw), true
	}
	public, err := key.ToPublicKey()
	if err != nil {
		return material, false
	}
	encoded, err := x509.MarshalPKIXPublicKey(public)
	sum := sha256.Sum256(encoded)
	return [16]byte(sum[:]), err == nil
}

// checkSharedKeys finds the keys with which a stock client would take one repo's metadata for another's.
func (in *inspector) checkSharedKeys() {
	repos := in.repos()
	slices.SortFunc(repos, func(a, b *summary) int { return cmp.Compare(a.path, b.path) })
	users := make(map[[16]byte][]layout.Repo, 3*len(repos))
	for _, repo := range repos {
		for _, use := range repo.keys {
			users[use.material] = append(users[use.material], repo.path)
		}
	}
	for _, repo := range repos {
		for _, use := range repo.keys {
			if all := users[use.material]; len(all) > 1 {
				in.Add(sharedKey(repo, use.role, all))
			}
		}
	}
}

func sharedKey(repo *summary, role string, users []layout.Repo) finding.Finding {
	other := users[0]
	if other == repo.path {
		other = users[1]
	}
	message := fmt.Sprintf("a key of its %s is also a key of %s", role, other)
	if len(users) > 2 {
		message += fmt.Sprintf(" and of %d more", len(users)-2)
	}
	return finding.Finding{Severity: finding.Damage, Kind: finding.SharedKey, Package: finding.PackageOf(repo.path), File: repo.path.Role(metadata.ROOT, repo.roles[0].version),
		Message: message, Repair: replaceKey(repo.path, repo.owned, role), Doubt: finding.Firm}
}
