// Package strict reads roles that were signed on another machine.
//
// It takes what it understands from a role, writes the role again from that,
// and refuses it unless the two agree. So what a caller sees, shows or checks
// is all that the signatures cover. Begin with [ReadRoot].
package strict

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// MaxKeys limits the keys of one role.
const MaxKeys = 64

// maxSignatures lets every old and every new key sign.
const maxSignatures = 2 * MaxKeys

var errInexact = errors.New("it holds something that tufshard does not write")

// Role is a role whose content is fully known. Its signatures are not yet verified.
type Role[T metadata.Roles] struct {
	*role.Role[T]
	// Draft is the file without signatures, which identifies the content.
	Draft []byte
}

func decode[T metadata.Roles](raw []byte, limit int) (Role[T], error) {
	if len(raw) > limit {
		return Role[T]{}, fmt.Errorf("it is longer than the %d bytes allowed", limit)
	}
	decoded, err := role.Decode[T](raw)
	if err != nil {
		return Role[T]{}, err
	}
	if len(decoded.Signatures) > maxSignatures {
		return Role[T]{}, fmt.Errorf("it has more than %d signatures", maxSignatures)
	}
	// The file may be published, so nothing may hide beside what is signed either.
	for _, signature := range decoded.Signatures {
		if len(signature.UnrecognizedFields) > 0 {
			return Role[T]{}, errInexact
		}
	}
	again, err := role.Cosign[T, *keys.Signer](decoded)
	if err != nil || !bytes.Equal(again, raw) {
		return Role[T]{}, errors.Join(errInexact, err)
	}
	draft, err := role.Sign[T, *keys.Signer](decoded.Signed)
	return Role[T]{decoded, draft}, err
}

// Same reports whether two roles differ at most in their signatures.
func (r Role[T]) Same(other Role[T]) bool { return bytes.Equal(r.Draft, other.Draft) }

// File returns the role as a repo holds it.
func (r Role[T]) File() subrepo.Role {
	return subrepo.Role{Version: r.Version, Expires: r.Expires, Data: r.Raw}
}

// SignedBy returns the IDs of the quorum's keys whose signatures are valid.
func (r Role[T]) SignedBy(quorum subrepo.Quorum) (ids []string) {
	for _, key := range quorum.Keys {
		if r.Verify(Only(key)) == nil {
			ids = append(ids, key.ID())
		}
	}
	return ids
}

// Meets reports whether enough of the quorum's keys have signed.
func (r Role[T]) Meets(quorum subrepo.Quorum) bool { return r.Verify(Authority(quorum)) == nil }

// Cosign adds signatures.
func (r *Role[T]) Cosign(signers ...*keys.Signer) error {
	raw, err := role.Cosign(r.Role, signers...)
	if err != nil {
		return err
	}
	signed, err := decode[T](raw, trust.MaxRoleSize)
	if err == nil {
		*r = signed
	}
	return err
}

// Merge takes from another copy of the role the valid signatures of a quorum's keys.
func (r *Role[T]) Merge(other Role[T], quorum subrepo.Quorum) error {
	var copied []madeSignature
	for _, id := range other.SignedBy(quorum) {
		for _, signature := range other.Signatures {
			if signature.KeyID == id {
				copied = append(copied, madeSignature(signature))
			}
		}
	}
	raw, err := role.Cosign(r.Role, copied...)
	if err == nil {
		r.Role, err = role.Decode[T](raw)
	}
	return err
}

// madeSignature is a role.Signer that has signed already.
type madeSignature metadata.Signature

func (s madeSignature) ID() string                  { return s.KeyID }
func (s madeSignature) Sign([]byte) ([]byte, error) { return s.Signature, nil }
