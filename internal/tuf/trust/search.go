package trust

import (
	"context"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Found is the end of a search for a target.
type Found struct {
	// Target is nil if the verified roles prove that there is none.
	Target *metadata.TargetFiles
	// Name and Role are the role that lists the target, or the last one searched.
	Name string
	Role *role.Role[role.Targets]
}

// delegation is an edge: a role is trusted only on behalf of one delegator.
type delegation struct {
	from *role.Role[role.Targets]
	to   string
}

// Find searches the delegations for a target, depth first.
func (r *Repo) Find(ctx context.Context, source Source, path string) (Found, error) {
	found := Found{Name: metadata.TARGETS, Role: r.Targets}
	visited := []string{found.Name}
	var stack []delegation
	for {
		if found.Target = found.Role.Signed.Targets[path]; found.Target != nil {
			return found, nil
		}
		stack = push(stack, found.Role, path)
		for len(stack) > 0 && slices.Contains(visited, stack[len(stack)-1].to) {
			stack = stack[:len(stack)-1]
		}
		if len(stack) == 0 {
			return found, nil
		}
		// Stops a delegate from keeping the client busy for ever.
		if len(visited) > maxDelegations {
			return Found{}, refuse(found.Name, "the search for %s passes more than %d roles", path, maxDelegations)
		}
		next := stack[len(stack)-1]
		role, err := r.Delegated(ctx, source, next.from, next.to)
		if err != nil {
			return Found{}, err
		}
		found, stack, visited = Found{Name: next.to, Role: role}, stack[:len(stack)-1], append(visited, next.to)
	}
}

// push adds the roles that from trusts with path, so that the first comes off first.
func push(stack []delegation, from *role.Role[role.Targets], path string) []delegation {
	if from.Signed.Delegations == nil {
		return stack
	}
	roles := from.Signed.Delegations.GetRolesForTarget(path)
	if i := slices.IndexFunc(roles, func(r metadata.RoleResult) bool { return r.Terminating }); i >= 0 {
		roles, stack = roles[:i+1], nil
	}
	for _, role := range slices.Backward(roles) {
		stack = append(stack, delegation{from, role.Name})
	}
	return stack
}

// Delegated returns a role to which from, a verified role of this repo,
// delegates. Each is fetched and verified once, however many ask for it.
func (r *Repo) Delegated(ctx context.Context, source Source, from *role.Role[role.Targets], name string) (*role.Role[role.Targets], error) {
	return r.delegated.do(ctx, delegation{from, name}, func() (*role.Role[role.Targets], error) {
		// Stops a delegate from taking the file or the state of a top-level role.
		if err := metadata.ValidateDelegatedRoleName(name); err != nil {
			return nil, refuse(name, "%w", err)
		}
		// Stops a role from signing with keys that only some other delegator gave it.
		authority, ok := AuthorityOf(from.Signed, name)
		if !ok {
			return nil, refuse(name, "nothing delegates to it")
		}
		c := r.checkFor(name, authority, from.Version)
		// Stops one bin from being served for another, to "prove" that a package does not exist.
		if c.name != "" && from.Signed.Delegations.Roles == nil {
			c.name = role.BinName(c.name, name)
		}
		return r.loadTargets(ctx, source, c)
	})
}

// AuthorityOf returns the keys that a targets role gives one of its delegates.
func AuthorityOf(from *role.Targets, name string) (role.Authority, bool) {
	d := from.Delegations
	if d == nil {
		return role.Authority{}, false
	}
	for _, delegate := range d.Roles {
		if delegate.Name == name {
			return role.Authority{Keys: d.Keys, KeyIDs: delegate.KeyIDs, Threshold: delegate.Threshold}, true
		}
	}
	if bins := d.SuccinctRoles; d.Roles == nil && bins != nil && bins.IsDelegatedRole(name) {
		return role.Authority{Keys: d.Keys, KeyIDs: bins.KeyIDs, Threshold: bins.Threshold}, true
	}
	return role.Authority{}, false
}

// CheckTarget refuses bytes that are not the target's.
func CheckTarget(path string, target *metadata.TargetFiles, data []byte) error {
	if err := target.VerifyLengthHashes(data); err != nil {
		return refuse(path, "it is not the file that was signed: %w", err)
	}
	return nil
}

// FirstDelegate names the role that a search for a target tries after the top-level
// targets, such as its bin. It is empty if there is none.
func (r *Repo) FirstDelegate(path string) string {
	if d := r.Targets.Signed.Delegations; d != nil {
		if roles := d.GetRolesForTarget(path); len(roles) > 0 {
			return roles[0].Name
		}
	}
	return ""
}
