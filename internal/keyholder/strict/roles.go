package strict

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// Root is the root of any repo.
type Root struct {
	Role[role.Root]
	Keys subrepo.RootKeys
}

// ReadRoot reads a root.
func ReadRoot(raw []byte) (root Root, err error) {
	if root.Role, err = decode[role.Root](raw, trust.MaxRootSize); err != nil {
		return root, fmt.Errorf("root: %w", err)
	}
	for name, quorum := range map[string]*subrepo.Quorum{
		metadata.ROOT: &root.Keys.Root, metadata.TARGETS: &root.Keys.Targets, metadata.TIMESTAMP: &root.Keys.Freshness,
	} {
		listed := root.Signed.Roles[name]
		if listed == nil {
			return root, fmt.Errorf("root %d lacks the role %s", root.Version, name)
		}
		if *quorum, err = quorumOf(root.Signed.Keys, listed.KeyIDs, listed.Threshold); err != nil {
			return root, fmt.Errorf("root %d, role %s: %w", root.Version, name, err)
		}
	}
	again := subrepo.Repo{Name: root.Repo, Roots: []subrepo.Role{{Version: root.Version - 1}}}
	if err = again.SignRoot(root.Keys, root.Expires); err == nil && !bytes.Equal(again.Root().Data, root.Draft) {
		err = errInexact
	}
	if err != nil {
		return root, fmt.Errorf("root %d: %w", root.Version, err)
	}
	return root, nil
}

// ReadRootFile reads a root that a person keeps, and that an editor may have laid out anew.
func ReadRootFile(path string) (Root, error) {
	text, err := text.ReadFile(path, trust.MaxRootSize)
	if err != nil {
		return Root{}, err
	}
	decoded, err := role.Decode[role.Root](text)
	if err == nil {
		text, err = role.Cosign[role.Root, role.Signer](decoded)
	}
	if err != nil {
		return Root{}, fmt.Errorf("%s: %w", path, err)
	}
	return ReadRoot(text)
}

// Follows checks all that a client checks before it goes from one root to the next.
func (r Root) Follows(before Root) error {
	if err := trust.Follows(before.Role.Role, r.Role.Role); err != nil {
		return fmt.Errorf("root refused: %w", err)
	}
	return nil
}

// CheckSelfSigned checks the root's signatures against its own keys.
func (r Root) CheckSelfSigned() error {
	if !r.Meets(r.Keys.Root) {
		return fmt.Errorf("root %d is not signed by its own keys", r.Version)
	}
	return nil
}

// Targets is the targets role of a sub-repo, which has no delegations.
type Targets struct {
	Role[role.Targets]
	Files map[string]subrepo.Target
}

// ReadTargets reads a sub-repo's targets role.
func ReadTargets(raw []byte) (targets Targets, err error) {
	if targets.Role, err = decode[role.Targets](raw, trust.MaxRoleSize); err == nil {
		targets.Files, err = FilesOf(targets.Signed)
	}
	if err != nil {
		return targets, fmt.Errorf("targets: %w", err)
	}
	again := subrepo.Repo{Name: targets.Repo, Targets: subrepo.Role{Version: targets.Version - 1}}
	if err = again.SignTargets(targets.Files, targets.Expires); err == nil && !bytes.Equal(again.Targets.Data, targets.Draft) {
		err = fmt.Errorf("%w, such as a delegation", errInexact)
	}
	if err != nil {
		return targets, fmt.Errorf("targets %d: %w", targets.Version, err)
	}
	return targets, nil
}

// FilesOf returns the targets that a role lists.
func FilesOf(signed *role.Targets) (files map[string]subrepo.Target, err error) {
	files = make(map[string]subrepo.Target, len(signed.Targets))
	for path, t := range signed.Targets {
		if t == nil {
			return nil, errInexact
		}
		file := subrepo.Target{Length: t.Length}
		if file.SHA256, err = role.SHA256Of(t); err != nil {
			return nil, err
		}
		if t.Custom != nil {
			file.Custom = *t.Custom
		}
		files[path] = file
	}
	return files, nil
}

// TopTargets is the offline-signed targets role of the top-level repo.
type TopTargets struct {
	Role[role.Targets]
	toplevel.Delegation
}

// ReadTopTargets reads the top-level targets role.
func ReadTopTargets(raw []byte) (targets TopTargets, err error) {
	if targets.Role, err = decode[role.Targets](raw, trust.MaxRoleSize); err == nil {
		targets.Delegation, err = delegationOf(targets.Signed)
	}
	if err != nil {
		return targets, fmt.Errorf("targets: %w", err)
	}
	again := toplevel.Repo{Name: targets.Repo, Targets: subrepo.Role{Version: targets.Version - 1}}
	if err = again.SignTargets(targets.Delegation, targets.Expires); err == nil && !bytes.Equal(again.Targets.Data, targets.Draft) {
		err = errInexact
	}
	if err != nil {
		return targets, fmt.Errorf("targets %d: %w", targets.Version, err)
	}
	return targets, nil
}

func delegationOf(signed *role.Targets) (d toplevel.Delegation, err error) {
	const maxBits = 16
	if signed.Delegations == nil || signed.Delegations.SuccinctRoles == nil {
		return d, errors.New("it does not delegate to bins")
	}
	bins := signed.Delegations.SuccinctRoles
	if bins.BitLength < 1 || bins.BitLength > maxBits {
		return d, errInexact
	}
	d.Bins = toplevel.Bins{Prefix: bins.NamePrefix, Count: 1 << bins.BitLength}
	if d.Registrar, err = quorumOf(signed.Delegations.Keys, bins.KeyIDs, bins.Threshold); err != nil {
		return d, err
	}
	d.Owned, err = FilesOf(signed)
	for path, file := range d.Owned {
		if repo, ok := layout.RepoOfAnchor(path); !ok || repo == layout.Catalog || file.Custom != nil {
			return d, fmt.Errorf("it lists %.150q, which is not just a package's anchor", path)
		}
	}
	return d, err
}
