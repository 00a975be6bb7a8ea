package owner

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// NewKeys chooses an owner's keys. Root and Targets are references to keys that
// exist; for one that is left out, a key is generated.
type NewKeys struct {
	Root, Targets string
	Algorithm     keys.Algorithm
}

// signer builds one release.
type signer struct {
	Folder
	name string
	repo subrepo.Repo
	base int64
	// listed is what the newest root lists, and former what the one before did.
	listed, former subrepo.RootKeys
	sources        map[string]shard.Shard
	// kept are the last release's files, which stay where the records do.
	kept     map[string]Shard
	archives []ingest.Archive
	warnings []string
}

// Init makes the owner's keys and root, and a first submission with the records
// that the package has. With again, it starts over in a folder that is in use,
// and keeps that folder's keys.
func (f Folder) Init(ctx context.Context, name string, h Handover, chosen NewKeys, again bool) (Result, error) {
	if offered, _ := packageOf(h.Repo); offered != name {
		return Result{}, fault.Input.Errorf("the handover is for %s, not for %s", offered, name)
	}
	if err := os.MkdirAll(f.Dir, 0o700); err != nil {
		return Result{}, fault.Input.Wrap(err)
	}
	return f.update(ctx, func(last *Roles) (*signer, error) {
		s := &signer{Folder: f, name: name, base: h.TargetsVersion, sources: h.Sources}
		s.repo.Name, s.repo.Targets.Version = h.Repo, max(h.TargetsVersion, h.Floor)
		var listed subrepo.RootKeys
		if last != nil && (!again || last.Targets.Repo != h.Repo) {
			return nil, fault.Input.Errorf("%s already holds the package %s; choose another --dir, or start over from a new handover of it with --again", f.Dir, last.Name)
		}
		if last != nil {
			listed, s.repo.Targets.Version = last.Root().Keys, max(last.Targets.Version, s.repo.Targets.Version)
		}
		listed.Freshness = subrepo.Only(h.Freshness)
		if err := s.choose(ctx, &listed, chosen, last == nil, last == nil); err != nil {
			return nil, err
		}
		return s, s.signFirstRoots(ctx, h, listed)
	})
}

// signFirstRoots continues the package's versions. Where nobody will sign the
// new owner's root into the chain, a bridge comes before it, under which the
// previous owner's release still verifies.
func (s *signer) signFirstRoots(ctx context.Context, h Handover, listed subrepo.RootKeys) error {
	if h.Root != nil {
		s.repo.Roots = []subrepo.Role{h.Root.File()}
	} else {
		s.repo.Roots = []subrepo.Role{{Version: h.Floor}}
	}
	defer func() { s.repo.Roots = s.repo.Roots[1:] }()
	if h.Owned {
		if err := s.signRoot(ctx, strict.Bridge(h.Root.Keys, listed)); err != nil {
			return err
		}
	}
	return s.signRoot(ctx, listed)
}

// choose puts the named keys into listed, and generates those that are asked for and not named.
func (s *signer) choose(ctx context.Context, listed *subrepo.RootKeys, chosen NewKeys, root, targets bool) error {
	for _, role := range []struct {
		name, reference string
		generate        bool
		quorum          *subrepo.Quorum
	}{{metadata.ROOT, chosen.Root, root, &listed.Root}, {metadata.TARGETS, chosen.Targets, targets, &listed.Targets}} {
		var key keys.PublicKey
		var err error
		switch {
		case role.reference != "":
			key, err = s.Keys.Public(ctx, role.reference)
		case role.generate:
			key, err = s.Keys.Generate(role.name, cmp.Or(chosen.Algorithm, keys.Ed25519))
		default:
			continue
		}
		if err != nil {
			return err
		}
		*role.quorum = subrepo.Only(key)
	}
	return nil
}

// Sign makes the next release. With no edit it renews the last.
func (f Folder) Sign(ctx context.Context, edit Edit) (Result, error) {
	return f.update(ctx, func(last *Roles) (*signer, error) {
		s, err := f.resume(last)
		if err == nil {
			err = s.apply(edit)
		}
		if err != nil {
			return nil, err
		}
		listed := s.listed
		if h := edit.Handover; h != nil {
			if h.Repo != s.repo.Name {
				return nil, fault.Input.Errorf("the handover is for %s, and this folder for %s", h.Repo, s.repo.Name)
			}
			listed.Freshness = subrepo.Only(h.Freshness)
		}
		if !strict.SameQuorum(listed.Freshness, s.listed.Freshness) {
			return s, s.signRoot(ctx, listed)
		}
		s.renewRoot(ctx)
		return s, nil
	})
}

// Rotate replaces the root key, the targets key or both.
func (f Folder) Rotate(ctx context.Context, root, targets bool, chosen NewKeys) (Result, error) {
	return f.update(ctx, func(last *Roles) (*signer, error) {
		s, err := f.resume(last)
		if err != nil {
			return nil, err
		}
		listed := s.listed
		if err := s.choose(ctx, &listed, chosen, root, targets); err != nil {
			return nil, err
		}
		return s, s.signRoot(ctx, listed)
	})
}

func (f Folder) resume(last *Roles) (s *signer, err error) {
	if last == nil {
		return nil, fault.Input.Errorf("%s has no %s; name the owner's folder with --dir, or make one with 'tufshard owner init'", f.Dir, stateName)
	}
	s = &signer{Folder: f, name: last.Name, base: last.Base, sources: map[string]shard.Shard{}}
	s.repo.Name, s.repo.Targets = last.Targets.Repo, last.Targets.File()
	for _, root := range last.Roots {
		s.repo.Roots, s.former, s.listed = append(s.repo.Roots, root.File()), s.listed, root.Keys
	}
	if s.kept, err = last.Shards(); err != nil {
		return nil, fault.Input.Errorf("%s in %s is damaged: %w", stateName, f.Dir, err)
	}
	for subdir, kept := range s.kept {
		s.sources[subdir] = kept.Source
	}
	return s, nil
}

func (s *signer) expiry() time.Time { return s.Now.Add(cmp.Or(s.Lifetime, DefaultLifetime)) }

// signers returns the quorum's keys that are at hand, which must be enough.
func (s *signer) signers(ctx context.Context, role string, quorum subrepo.Quorum) ([]*keys.Signer, error) {
	found := s.Keys.Find(ctx, quorum.Keys...)
	if len(found) < quorum.Threshold {
		return nil, s.Keys.Explain(fault.Input.Errorf("the owner's %s key %.8s is not at hand; put it in %s, or name it with --key", role, quorum.Keys[0].ID(), s.Keys.Dir))
	}
	return found, nil
}

func (s *signer) signRoot(ctx context.Context, listed subrepo.RootKeys) error {
	old, err := s.signers(ctx, metadata.ROOT, s.listed.Root)
	if err != nil {
		return err
	}
	signers, err := s.signers(ctx, metadata.ROOT, listed.Root)
	if err != nil {
		return err
	}
	if !strict.SameQuorum(s.listed.Root, listed.Root) {
		signers = append(signers, old...)
	}
	if err = s.repo.SignRoot(listed, s.expiry(), signers...); err == nil {
		s.former, s.listed = s.listed, listed
	}
	return err
}

// renewRoot is early enough to come before the operator's reminder. The root
// key may be kept away from routine releases, so its absence is no error.
func (s *signer) renewRoot(ctx context.Context) {
	expires := s.repo.Root().Expires
	if expires.Sub(s.Now) > s.expiry().Sub(s.Now)/5*3 {
		return
	}
	if err := s.signRoot(ctx, s.listed); err != nil {
		s.warnings = append(s.warnings, fmt.Sprintf("the root expires at %s, and was not renewed: %v", expires.Format(time.RFC3339), err))
	}
}

// signTargets also uses the key before the last rotation while that is at hand,
// since clients get the targets before the new root.
func (s *signer) signTargets(ctx context.Context) (Release, error) {
	if _, err := s.signers(ctx, metadata.TARGETS, s.listed.Targets); err != nil {
		return Release{}, err
	}
	targets, files, err := targetsOf(s.encode())
	if err == nil {
		err = s.repo.SignTargets(targets, s.expiry(), s.Keys.Find(ctx, strict.Either(s.listed.Targets, s.former.Targets).Keys...)...)
	}
	if err != nil {
		return Release{}, err
	}
	release := Release{Targets: string(s.repo.Targets.Data), Files: files, Base: s.base}
	for _, root := range s.repo.Roots {
		release.Roots = append(release.Roots, string(root.Data))
	}
	// What the operator would refuse must not become the folder's state.
	roles, err := release.Read()
	if err == nil {
		_, err = roles.Shards()
	}
	return release, fault.Input.Wrap(err)
}
