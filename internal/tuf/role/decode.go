package role

import (
	"bytes"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// decodeCanonical reads leniently, then accepts only if the result encodes back
// to exactly raw. So the bytes that get verified say no more and no less than
// the value that is returned.
func decodeCanonical[T metadata.Roles](raw []byte) (*Role[T], bool) {
	file, ok := scan(raw)
	if !ok || file.Version < 1 {
		return nil, false
	}
	role := &Role[T]{Raw: raw, Header: file.Header, Signatures: file.signatures}
	seen := make(map[string]bool, len(file.signatures))
	for _, s := range file.signatures {
		if seen[s.KeyID] {
			return nil, false
		}
		seen[s.KeyID] = true
	}
	complete := true
	switch signed := any(&role.Signed).(type) {
	case **Root:
		*signed = NewRoot(role.Header)
		(*signed).Keys, (*signed).Roles = file.keys, file.roles
		for _, name := range metadata.TOP_LEVEL_ROLE_NAMES {
			complete = complete && file.roles[name] != nil
		}
	case **Timestamp:
		*signed = NewTimestamp(role.Header, file.files["snapshot.json"])
	case **Snapshot:
		*signed = NewSnapshot(role.Header, file.files)
	case **Targets:
		*signed = NewTargets(role.Header)
		(*signed).Targets = file.targets
	}
	payload, usual := encodeCanonical(role.Signed, len(raw))
	if !complete || !usual {
		return nil, false
	}
	if again, usual := envelope(role.Signatures, payload); !usual || !bytes.Equal(again, raw) {
		return nil, false
	}
	role.payload = raw[len(raw)-1-len(payload) : len(raw)-1]
	return role, true
}
