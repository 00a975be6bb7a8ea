package rekey

import (
	"context"

	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// A revocation cannot move an owned package's anchor, and nor does the owner's
// next root. Until a claim does, a mirror can withhold that root and keep the
// package frozen with the revoked freshness key.

// recordRevoked notes the secrets that a revocation replaces. For freshness
// those include the earlier ones that are still listed, as the thief may have them too.
func recordRevoked(ctx context.Context, tx *txn.Tx, intent ledger.Ceremony) (err error) {
	revoked := map[string]bool{}
	for _, role := range keyring.Roles {
		if *intent.Secrets.Of(role) != "" {
			revoked[*tx.Channel.Secrets.Of(role)] = true
		}
	}
	if intent.Secrets.Freshness != "" {
		err = tx.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			revoked[row.Secrets.Freshness], revoked[row.FreshnessInAnchor()] = true, true
			return nil
		})
	}
	for id := range revoked {
		if id != "" {
			tx.Channel.RevokedSecrets = union(tx.Channel.RevokedSecrets, []string{id})
		}
	}
	return err
}

// RevokedAnchorAdvice says how to get a revoked key out of a package's anchor.
func RevokedAnchorAdvice(name string, ownerMustSign bool) string {
	if ownerMustSign {
		return name + " still lists a former freshness key, which is revoked and lets a mirror freeze it; send its owner 'tufshard owner handover " + name +
			"' for 'tufshard owner sign --handover', and run 'tufshard owner claim' on what they return."
	}
	return "The anchor of " + name + " lists a revoked freshness key, which lets a mirror freeze it; run 'tufshard owner claim' on its owner's newest submission."
}
