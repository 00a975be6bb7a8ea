package keys

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
)

// Role is what an online secret is for.
type Role string

// The three online secrets of a channel.
const (
	// Registrar signs the bins and the roots of sub-repos.
	Registrar Role = "registrar"
	// Content signs the targets of sub-repos.
	Content Role = "content"
	// Freshness signs every snapshot and timestamp.
	Freshness Role = "freshness"
)

const secretSize = 32

// Secret stands for one key in every repo of a channel.
type Secret struct{ pseudorandomKey, value []byte }

// NewSecret makes a random secret.
func NewSecret() (*Secret, error) {
	value := make([]byte, secretSize)
	if _, err := rand.Read(value); err != nil {
		return nil, err
	}
	return secretOf(value)
}

// ParseSecret reads what Hex wrote.
func ParseSecret(text string) (*Secret, error) {
	value, err := hex.DecodeString(text)
	if err != nil || len(value) != secretSize {
		return nil, errors.New("a secret must be 64 hex digits")
	}
	return secretOf(value)
}

func secretOf(value []byte) (*Secret, error) {
	key, err := hkdf.Extract(sha256.New, value, nil)
	return &Secret{key, value}, err
}

// Hex returns the secret itself, for storing.
func (s *Secret) Hex() string { return hex.EncodeToString(s.value) }

// ID names the secret without revealing it.
func (s *Secret) ID() string { return hex.EncodeToString(s.expand("id")[:8]) }

// Format prints the ID for every verb, to keep the secret out of logs.
func (s Secret) Format(f fmt.State, _ rune) { _, _ = fmt.Fprint(f, "secret ", s.ID()) }

// Derive returns the Ed25519 key for a role in the repo of this name,
// such as "CHANNEL-ID/packages/numpy".
func (s *Secret) Derive(role Role, repo string) *Signer {
	private := ed25519.NewKeyFromSeed(s.expand(string(role) + "/" + repo))
	return &Signer{
		public:  ed25519PublicKey(ed25519.PublicKey(private[ed25519.SeedSize:])),
		private: private,
		sign:    func(payload []byte) ([]byte, error) { return ed25519.Sign(private, payload), nil },
	}
}

func (s *Secret) expand(purpose string) []byte {
	if len(s.value) != secretSize {
		panic("keys: a Secret must come from NewSecret or ParseSecret")
	}
	seed, err := hkdf.Expand(sha256.New, s.pseudorandomKey, "tufshard/1/"+purpose, ed25519.SeedSize)
	if err != nil {
		panic(err) // only for lengths far above a seed's
	}
	return seed
}
