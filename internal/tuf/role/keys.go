package role

import (
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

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
