package role

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/secure-systems-lab/go-securesystemslib/cjson"
	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// Signer signs canonical bytes with the key that has this TUF key ID.
type Signer interface {
	ID() string
	Sign(payload []byte) ([]byte, error)
}

// Sign returns the file of a role. With no signers it is a draft.
func Sign[T metadata.Roles, S Signer](signed *T, signers ...S) ([]byte, error) {
	return Cosign(&Role[T]{Signed: signed}, signers...)
}

// Cosign returns the file of a role with these signatures added to its own.
// A key that has signed already signs anew.
func Cosign[T metadata.Roles, S Signer](role *Role[T], signers ...S) ([]byte, error) {
	payload, usual := encodeCanonical(role.Signed, 1024)
	if !usual {
		var err error
		if payload, err = cjson.EncodeCanonical(role.Signed); err != nil {
			return nil, fmt.Errorf("encoding metadata: %w", err)
		}
	}
	signatures := append([]metadata.Signature{}, role.Signatures...)
	for _, signer := range signers {
		signature, err := signer.Sign(payload)
		if err != nil {
			return nil, fmt.Errorf("signing with key %.8s: %w", signer.ID(), err)
		}
		signatures = slices.DeleteFunc(signatures, func(s metadata.Signature) bool { return s.KeyID == signer.ID() })
		signatures = append(signatures, metadata.Signature{KeyID: signer.ID(), Signature: signature})
	}
	if file, ok := envelope(signatures, payload); ok && usual {
		return file, nil
	}
	return (&metadata.Metadata[T]{Signed: *role.Signed, Signatures: signatures}).ToBytes(false)
}

// Digest hashes what the signatures cover. Anyone can change the rest of a file,
// such as its white space, so only this tells whether two files say the same.
func (r *Role[T]) Digest() [32]byte {
	if r.payload != nil {
		return sha256.Sum256(r.payload)
	}
	payload, err := cjson.EncodeCanonical(r.Signed)
	if err != nil {
		payload = r.Raw // no signature can cover it
	}
	return sha256.Sum256(payload)
}

// Authority is the keys that may sign a role, and how many of them must.
type Authority struct {
	Keys      map[string]*metadata.Key
	KeyIDs    []string
	Threshold int
}

// AuthorityOf returns what a decoded root says of a top-level role.
func AuthorityOf(root *Root, role string) Authority {
	r := root.Roles[role]
	return Authority{root.Keys, r.KeyIDs, r.Threshold}
}

// Verify checks that a threshold of distinct keys has signed the role. It
// checks nothing else: not the repo's name, the version or the expiry.
func (r *Role[T]) Verify(authority Authority) error {
	if r.signedByEd25519(authority) {
		return nil
	}
	return r.verifyGeneral(authority)
}

// signedByEd25519 can only say yes. Every doubt, and every refusal, is go-tuf's.
func (r *Role[T]) signedByEd25519(authority Authority) bool {
	if r.payload == nil || authority.Threshold < 1 {
		return false
	}
	var signed []string
	for _, id := range authority.KeyIDs {
		key := authority.Keys[id]
		if key == nil || key.Type != metadata.KeyTypeEd25519 {
			return false
		}
		public, err := hex.DecodeString(key.Value.PublicKey)
		if err != nil || len(public) != ed25519.PublicKeySize {
			return false
		}
		i := slices.IndexFunc(r.Signatures, func(s metadata.Signature) bool { return s.KeyID == id })
		if i >= 0 && !slices.Contains(signed, string(public)) && ed25519.Verify(public, r.payload, r.Signatures[i].Signature) {
			signed = append(signed, string(public))
		}
	}
	return len(signed) >= authority.Threshold
}

func (r *Role[T]) verifyGeneral(authority Authority) error {
	const name = "signatures"
	delegator := metadata.Metadata[Root]{Signed: Root{
		Keys:  authority.Keys,
		Roles: map[string]*metadata.Role{name: {KeyIDs: authority.KeyIDs, Threshold: authority.Threshold}},
	}}
	return delegator.VerifyDelegate(name, &metadata.Metadata[T]{Signed: *r.Signed, Signatures: r.Signatures})
}

// PublicKey is a key that a root or a delegation can list.
type PublicKey interface {
	ID() string
	TUF() *metadata.Key
}

// ListKeys adds a role's keys to the table of a root or a delegation and
// returns their IDs. It refuses a threshold that the keys could never meet.
func ListKeys[K PublicKey](table map[string]*metadata.Key, keys []K, threshold int) ([]string, error) {
	ids := make([]string, 0, len(keys))
	for _, key := range keys {
		table[key.ID()] = key.TUF()
		ids = append(ids, key.ID())
	}
	slices.Sort(ids)
	ids = slices.Compact(ids)
	if threshold < 1 || threshold > len(ids) {
		return nil, fmt.Errorf("a threshold of %d cannot be met by %d distinct keys", threshold, len(ids))
	}
	return ids, nil
}
