package trust

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/tuf/role"
)

// State is what a client remembers of a repo, by role. It stands in for the
// trusted files of the TUF specification, so that copies of those can be lost
// or damaged without any loss of trust.
type State map[string]Seen

// Seen is a role's file that was verified.
type Seen struct {
	Version int64    `json:"version"`
	Sum     [32]byte `json:"sha256"`
	// Digest is a timestamp's role.Role.Digest, since no parent pins its bytes.
	Digest [32]byte `json:"digest,omitzero"`
	// Keys could sign the role at the time.
	Keys Keys `json:"keys,omitzero"`
	// Era dates Keys: the version of the root, then that of a delegating role.
	Era [2]int64 `json:"era,omitzero"`
	// Lists holds the versions that a timestamp or a snapshot names.
	Lists map[string]int64 `json:"lists,omitempty"`
	// File is a root's bytes, unless it is Config.Root.
	File []byte `json:"file,omitempty"`
}

// Keys identifies the keys of a role.
type Keys struct {
	// Prints are the keys' fingerprints, sorted and joined by spaces.
	Prints    string `json:"prints"`
	Threshold int    `json:"threshold"`
}

func keysOf(authority role.Authority) Keys {
	prints := make([]string, 0, len(authority.KeyIDs))
	for _, id := range authority.KeyIDs {
		if key := authority.Keys[id]; key != nil {
			sum := sha256.Sum256([]byte(strings.Join([]string{id, key.Type, key.Scheme, key.Value.PublicKey}, "\x00")))
			prints = append(prints, base64.RawURLEncoding.EncodeToString(sum[:16]))
		}
	}
	slices.Sort(prints)
	return Keys{strings.Join(prints, " "), authority.Threshold}
}

// stayValidUnder reports whether all that k could sign is still valid under now.
// Keys that merely join a role give no reason to forget its versions.
func (k Keys) stayValidUnder(now Keys) bool {
	if k.Threshold < now.Threshold || k.Prints == "" {
		return false
	}
	current := strings.Fields(now.Prints)
	for fingerprint := range strings.FieldsSeq(k.Prints) {
		if !slices.Contains(current, fingerprint) {
			return false
		}
	}
	return true
}

// unrevoked returns what was seen of a role, unless its keys were revoked since.
// Forgetting then is how a client recovers from a thief who pushed versions out of reach.
func (s State) unrevoked(role string, now Keys) (Seen, bool) {
	if seen, ok := s[role]; ok && seen.Keys.stayValidUnder(now) {
		return seen, true
	}
	return Seen{}, false
}

// Supersedes reports whether s should replace other, when two refreshes that
// did not know of each other have seen the same role. A version may go down
// only when a later era revoked the keys of the higher one.
func (s Seen) Supersedes(other Seen) bool {
	switch era := slices.Compare(s.Era[:], other.Era[:]); {
	case era > 0 && !other.Keys.stayValidUnder(s.Keys):
		return true
	case era < 0 && !s.Keys.stayValidUnder(other.Keys):
		return false
	case s.Version != other.Version:
		return s.Version > other.Version
	default:
		return s.Sum != other.Sum || era > 0 && s.Keys != other.Keys
	}
}
