// Package keys provides the keys that sign a channel.
//
// Offline and owner keys are a [Signer] from [Generate], [ParsePrivateKey] or
// [OpenKMS]. The keys of sub-repos are never stored: [Secret.Derive] makes them.
package keys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// Algorithm is a kind of key.
type Algorithm string

// The algorithms that every TUF client can verify.
const (
	Ed25519   Algorithm = "ed25519"
	ECDSAP256 Algorithm = "ecdsa-p256"
	RSAPSS    Algorithm = "rsa-pss"
)

const (
	generatedRSABits = 3072
	minRSABits       = 2048
)

var pssOptions = &rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: rsa.PSSSaltLengthEqualsHash}

// PublicKey is a key as TUF metadata lists it.
type PublicKey struct {
	key *metadata.Key
	id  string
}

// ID returns the TUF key ID.
func (p PublicKey) ID() string { return p.id }

// TUF returns the key for a root or a delegation.
func (p PublicKey) TUF() *metadata.Key { return new(*p.key) }

// NewPublicKey accepts Ed25519, ECDSA P-256 and RSA keys of 2048 bits or more.
func NewPublicKey(public crypto.PublicKey) (PublicKey, error) {
	switch k := public.(type) {
	case ed25519.PublicKey:
		if len(k) != ed25519.PublicKeySize {
			return PublicKey{}, errors.New("not a whole Ed25519 key")
		}
		return ed25519PublicKey(k), nil
	case *ecdsa.PublicKey:
		if k.Curve != elliptic.P256() {
			return PublicKey{}, errors.New("ECDSA keys must be on the curve P-256")
		}
	case *rsa.PublicKey:
		if k.N.BitLen() < minRSABits {
			return PublicKey{}, fmt.Errorf("RSA keys need %d bits or more", minRSABits)
		}
	default:
		return PublicKey{}, errors.New("the key is not Ed25519, ECDSA P-256 or RSA")
	}
	key, err := metadata.KeyFromPublicKey(public)
	if err != nil {
		return PublicKey{}, err
	}
	id, err := key.ID()
	return PublicKey{key, id}, err
}

// ed25519PublicKey spells out the canonical form, since a large channel
// derives a hundred thousand of these in one run.
func ed25519PublicKey(public ed25519.PublicKey) PublicKey {
	value := hex.EncodeToString(public)
	id := sha256.Sum256([]byte(`{"keytype":"ed25519","keyval":{"public":"` + value + `"},"scheme":"ed25519"}`))
	return PublicKey{
		&metadata.Key{Type: metadata.KeyTypeEd25519, Scheme: metadata.KeySchemeEd25519, Value: metadata.KeyVal{PublicKey: value}},
		hex.EncodeToString(id[:]),
	}
}

// Signer signs with one private key.
type Signer struct {
	public PublicKey
	sign   func(payload []byte) ([]byte, error)
	// private is nil for a key in an agent or a KMS.
	private crypto.Signer
}

// Public returns the signer's public key.
func (s *Signer) Public() PublicKey { return s.public }

// ID returns the TUF key ID.
func (s *Signer) ID() string { return s.public.id }

// Sign signs the canonical form of a role.
func (s *Signer) Sign(payload []byte) ([]byte, error) { return s.sign(payload) }

// Format prints the key ID for every verb, to keep the key out of logs.
func (s Signer) Format(f fmt.State, _ rune) { _, _ = fmt.Fprint(f, "key ", s.public.id) }

// Generate makes a new key.
func Generate(algorithm Algorithm) (*Signer, error) {
	var private crypto.Signer
	var err error
	switch algorithm {
	case Ed25519:
		_, private, err = ed25519.GenerateKey(rand.Reader)
	case ECDSAP256:
		private, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case RSAPSS:
		private, err = rsa.GenerateKey(rand.Reader, generatedRSABits)
	default:
		err = fmt.Errorf("unknown algorithm %q: use %s, %s or %s", algorithm, Ed25519, ECDSAP256, RSAPSS)
	}
	if err != nil {
		return nil, err
	}
	return newSigner(private)
}

func newSigner(private crypto.Signer) (*Signer, error) {
	public, err := NewPublicKey(private.Public())
	if err != nil {
		return nil, err
	}
	opts := signerOpts(private.Public())
	return &Signer{public: public, private: private, sign: func(payload []byte) ([]byte, error) {
		return crypto.SignMessage(private, rand.Reader, payload, opts)
	}}, nil
}

func signerOpts(public crypto.PublicKey) crypto.SignerOpts {
	switch public.(type) {
	case *rsa.PublicKey:
		return pssOptions
	case *ecdsa.PublicKey:
		return crypto.SHA256
	}
	return crypto.Hash(0)
}
