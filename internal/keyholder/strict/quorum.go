package strict

import (
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func quorumOf(table map[string]*metadata.Key, ids []string, threshold int) (subrepo.Quorum, error) {
	quorum := subrepo.Quorum{Threshold: threshold}
	if len(ids) > MaxKeys {
		return quorum, fmt.Errorf("it has more than %d keys", MaxKeys)
	}
	for _, id := range ids {
		if table[id] == nil {
			return quorum, fmt.Errorf("key %.64q is not listed", id)
		}
		public, err := table[id].ToPublicKey()
		if err != nil {
			return quorum, fmt.Errorf("key %.64q: %w", id, err)
		}
		key, err := keys.NewPublicKey(public)
		if err != nil {
			return quorum, fmt.Errorf("key %.64q: %w", id, err)
		}
		quorum.Keys = append(quorum.Keys, key)
	}
	return quorum, nil
}

// Authority is a quorum as package role takes it.
func Authority(quorum subrepo.Quorum) role.Authority {
	authority := role.Authority{Keys: map[string]*metadata.Key{}, KeyIDs: IDs(quorum), Threshold: quorum.Threshold}
	for _, key := range quorum.Keys {
		authority.Keys[key.ID()] = key.TUF()
	}
	return authority
}

// Only is the authority of one key.
func Only(key keys.PublicKey) role.Authority { return Authority(subrepo.Only(key)) }

// IDs returns the sorted IDs of a quorum's keys.
func IDs(quorum subrepo.Quorum) []string {
	ids := make([]string, len(quorum.Keys))
	for i, key := range quorum.Keys {
		ids[i] = key.ID()
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// SameQuorum reports whether keys and threshold are the same.
func SameQuorum(a, b subrepo.Quorum) bool {
	return a.Threshold == b.Threshold && slices.Equal(IDs(a), IDs(b))
}

// Either returns a quorum that is met whenever one of the two is.
func Either(a, b subrepo.Quorum) subrepo.Quorum {
	return subrepo.Quorum{Keys: slices.Concat(a.Keys, b.Keys), Threshold: min(a.Threshold, b.Threshold)}
}

// Bridge returns the keys of a root that belongs to next, and under which the
// roles that were signed for before still verify.
func Bridge(before, next subrepo.RootKeys) subrepo.RootKeys {
	return subrepo.RootKeys{Root: next.Root, Targets: Either(before.Targets, next.Targets), Freshness: Either(before.Freshness, next.Freshness)}
}
