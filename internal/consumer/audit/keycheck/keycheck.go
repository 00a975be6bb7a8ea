// Package keycheck finds the keys that verify, yet would lead some TUF client astray:
// one under a wrong ID, or one that two repos share. Begin at Repo, and end with Shared.
package keycheck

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
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Keys are those that can sign one repo's roles today. The zero value has none.
type Keys struct {
	repo        layout.Repo
	owned       bool
	rootVersion int64
	uses        []use
}

type use struct {
	// material is the same for one key however it is written.
	material [16]byte
	role     string
}

// Repo checks every key ID in the roots and delegations of the log's repo, and returns its current keys.
func Repo(log *finding.Log, roots []*trust.Root, current *trust.Repo, owned bool) Keys {
	k := Keys{repo: log.Repo, owned: owned, rootVersion: current.Root.Version}
	for _, root := range roots {
		k.checkIDs(log, k.repo.Role(metadata.ROOT, root.Version), root.Signed.Keys)
	}
	for _, name := range []string{metadata.ROOT, metadata.TIMESTAMP, metadata.SNAPSHOT, metadata.TARGETS} {
		k.add(name, role.AuthorityOf(current.Root.Signed, name))
	}
	if d := current.Targets.Signed.Delegations; k.repo == layout.Top && d != nil && d.SuccinctRoles != nil {
		k.checkIDs(log, k.repo.Role(metadata.TARGETS, current.Targets.Version), d.Keys)
		k.add(auditfile.Bins, role.Authority{Keys: d.Keys, KeyIDs: d.SuccinctRoles.KeyIDs})
	}
	return k
}

func (k *Keys) add(name string, authority role.Authority) {
	for _, id := range authority.KeyIDs {
		material, ok := materialOf(authority.Keys[id])
		if ok && !slices.ContainsFunc(k.uses, func(u use) bool { return u.material == material }) {
			k.uses = append(k.uses, use{material, name})
		}
	}
}

func (k *Keys) checkIDs(log *finding.Log, file string, table map[string]*metadata.Key) {
	for id, key := range table {
		if want := idOf(key); id != want {
			log.Damage(finding.WrongKeyID, file, k.repair(metadata.ROOT), "it lists as %.64q a key whose ID is %q; some TUF clients refuse that", id, want)
		}
	}
}

// repair is the command that replaces a role's key.
func (k *Keys) repair(role string) string {
	switch {
	case role == metadata.TIMESTAMP || role == metadata.SNAPSHOT:
		return finding.Revoke("freshness")
	case k.owned:
		return finding.OwnerRotate
	case k.repo == layout.Top && role != auditfile.Bins:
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
		return fmt.Sprintf("%x", sha256.Sum256([]byte(`{"keytype":"ed25519","keyval":{"public":"`+key.Value.PublicKey+`"},"scheme":"ed25519"}`)))
	}
	encoded, err := cjson.EncodeCanonical(key)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256(encoded))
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

// Shared finds the keys with which a stock client would take one repo's metadata for another's.
func Shared(log *finding.Log, repos []*Keys) {
	slices.SortFunc(repos, func(a, b *Keys) int { return cmp.Compare(a.repo, b.repo) })
	users := make(map[[16]byte][]layout.Repo, 3*len(repos))
	for _, k := range repos {
		for _, use := range k.uses {
			users[use.material] = append(users[use.material], k.repo)
		}
	}
	for _, k := range repos {
		for _, use := range k.uses {
			if all := users[use.material]; len(all) > 1 {
				log.Add(k.shared(use.role, all))
			}
		}
	}
}

func (k *Keys) shared(role string, users []layout.Repo) finding.Finding {
	other := users[0]
	if other == k.repo {
		other = users[1]
	}
	message := fmt.Sprintf("a key of its %s is also a key of %s", role, other)
	if len(users) > 2 {
		message += fmt.Sprintf(" and of %d more", len(users)-2)
	}
	return finding.Finding{Severity: finding.Damage, Kind: finding.SharedKey, Package: finding.PackageOf(k.repo), File: k.repo.Role(metadata.ROOT, k.rootVersion),
		Message: message, Repair: k.repair(role), Doubt: finding.Firm}
}
