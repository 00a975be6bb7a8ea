package rekey

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
)

func (plan *keyPlan) chooseSecrets(ctx context.Context) error {
	for _, role := range plan.request.Rotate {
		if !slices.Contains(Roles, role) {
			return fault.Input.Errorf("unknown role %q: use %s", role, strings.Join(Roles, ", "))
		}
	}
	generatesKeys := plan.request.rotates(metadata.ROOT) && len(plan.request.Root.Add) == 0 || plan.request.rotates(metadata.TARGETS) && len(plan.request.Targets.Add) == 0
	if _, noFolder := os.Stat(plan.ring.Dir); generatesKeys && noFolder != nil && isJob(plan.Publisher) {
		return fault.Input.Errorf("a new key would vanish with this job's disk; name one with --new-key")
	}
	for _, id := range plan.request.NewSecrets {
		if err := plan.takeSecret(ctx, id); err != nil {
			return err
		}
	}
	for _, role := range keyring.Roles {
		if !plan.request.rotates(string(role)) {
			continue
		}
		if plan.next[role] == nil {
			secret, err := newSecret(plan.Publisher, role)
			if err != nil {
				return err
			}
			plan.next[role], plan.generated[role] = secret, secret
		}
		*plan.intent.Secrets.Of(role) = plan.next[role].ID()
		plan.intent.Roles = append(plan.intent.Roles, string(role))
	}
	return nil
}

// isJob reports whether this host's disk may be gone after the command.
func isJob(p *txn.Publisher) bool { return p.Ledger.InBucket() && !p.Secrets.HasFolder() }

func newSecret(p *txn.Publisher, role keys.Role) (*keys.Secret, error) {
	if isJob(p) {
		return nil, fault.Input.Errorf("a new %s secret would vanish with this job's disk; make one with 'tufshard key generate --secret', "+
			"store it beside the old one, and give its ID with --new-secret", role)
	}
	return keys.NewSecret()
}

func (plan *keyPlan) takeSecret(ctx context.Context, id string) error {
	open := slices.DeleteFunc(slices.Clone(keyring.Roles), func(role keys.Role) bool {
		return !plan.request.rotates(string(role)) || plan.next[role] != nil
	})
	role, secret, err := unusedSecret(ctx, plan.Publisher, slices.Concat(usedSecrets(plan.Channel), plan.revokedSince), id, open...)
	if err == nil {
		plan.next[role] = secret
	}
	return err
}

func usedSecrets(c *ledger.Channel) []string {
	return slices.Concat([]string{c.Secrets.Registrar, c.Secrets.Content, c.Secrets.Freshness}, c.FormerSecrets, c.Revoked())
}

// unusedSecret finds the secret that --new-secret names, for the first of the roles that has it.
// One that has had any role is refused, since it was replaced for a reason.
func unusedSecret(ctx context.Context, p *txn.Publisher, used []string, id string, roles ...keys.Role) (keys.Role, *keys.Secret, error) {
	if _, err := keys.ParseSecret(id); err == nil {
		return "", nil, fault.Input.Errorf("--new-secret takes a secret's ID, never the secret; this one has been on a command line, so make another")
	}
	if slices.Contains(used, id) || p.Secrets.IsRevoked(id) || p.Ledger.InBucket() && id == p.Ledger.SecretID() {
		return "", nil, fault.Input.Errorf("the secret %s is or was in use; make another with 'tufshard key generate --secret'", id)
	}
	for _, role := range roles {
		// Not Secret, which remembers what it has found for any role.
		stored, err := p.Secrets.All(ctx, role)
		if err != nil {
			return "", nil, err
		}
		if i := slices.IndexFunc(stored, func(s *keys.Secret) bool { return s.ID() == id }); i >= 0 {
			return role, stored[i], nil
		}
	}
	return "", nil, fault.Input.Errorf("no file, variable or command gives a secret with the ID %.20q for a role that is rotated; see 'tufshard key list'", id)
}

// store saves what was generated, and returns the files.
func (plan *keyPlan) store() ([]string, error) {
	files, err := plan.ring.Save()
	for _, role := range keyring.Roles {
		if secret := plan.generated[role]; secret != nil && err == nil {
			files, err = append(files, plan.Secrets.File(role, secret.ID())), plan.Secrets.Save(role, secret)
		}
	}
	return files, err
}

// secretsNeededBy returns those of the current secrets that must be at hand.
func secretsNeededBy(tx *txn.Tx, c *ceremony.Ceremony, intent ledger.Ceremony) ledger.Secrets {
	needed := tx.Channel.Secrets
	signsSubrepos := intent.Secrets != (ledger.Secrets{}) || len(intent.Released)+len(c.Claims) > 0 || c.Revoke && len(tx.Channel.Unrecovered) > 0 || tx.Channel.Rotation != nil
	if !signsSubrepos {
		needed.Content = ""
		if c.FinalTargets().Bins == c.Targets.Bins && !c.Revoke { // the description lists what is revoked
			needed.Registrar = ""
		}
	}
	for _, role := range keyring.Roles {
		if c.Revoke && *intent.Secrets.Of(role) != "" {
			*needed.Of(role) = ""
		}
	}
	return needed
}

func checkSecrets(ctx context.Context, p *txn.Publisher, needed ledger.Secrets) (err error) {
	for _, role := range keyring.Roles {
		if id := *needed.Of(role); id != "" {
			_, missing := p.Secrets.Secret(ctx, role, id)
			err = errors.Join(err, missing)
		}
	}
	return err
}
