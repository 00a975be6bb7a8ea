package trust

import (
	"bytes"
	"sync"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/role"
)

const (
	// maxValues limits a role's JSON values, each of which can cost a hundred times its
	// bytes. It allows 65,536 bins twice over.
	maxValues = 300_000
	// smallRole is the most that many goroutines may decode at once.
	smallRole = 32 << 10
)

var decodingLargeRole sync.Mutex

// Decode parses a role from an untrusted source, in bounded memory. It verifies nothing.
func Decode[T metadata.Roles](name string, raw []byte) (*role.Role[T], error) {
	if len(raw) > smallRole {
		if bytes.Count(raw, []byte("{"))+bytes.Count(raw, []byte("["))+bytes.Count(raw, []byte(",")) > maxValues {
			return nil, refuse(name, "it has more than the %d values allowed", maxValues)
		}
		decodingLargeRole.Lock()
		defer decodingLargeRole.Unlock()
	}
	role, err := role.Decode[T](raw)
	if err != nil {
		return nil, refuse(name, "%w", err)
	}
	return role, nil
}
