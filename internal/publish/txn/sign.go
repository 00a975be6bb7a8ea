package publish

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// roles is a set of a repo's roles.
type roles struct{ root, targets, snapshot, timestamp bool }

// signing says what to sign in a sub-repo. A new targets role brings a new
// snapshot with it, and that a new timestamp.
type signing struct {
	roles
	// newTargets, if not nil, replaces the targets.
	newTargets map[string]subrepo.Target
}

// signSubrepo signs with the keys of r.row.Secrets, and with those that they
// replace if these are at hand. The root and the targets of an owned package
// are its owner's to sign, and are left alone.
func (s *step) signSubrepo(ctx context.Context, r *repo, want signing) error {
	k := repoKeys{step: s, repo: r}
	if !r.row.Owned && (want.root || r.isNew()) {
		if err := k.signRoot(ctx); err != nil {
			return err
		}
	}
	if !r.row.Owned && (want.targets || want.newTargets != nil) {
		if err := k.signTargets(ctx, want.newTargets); err != nil {
			return err
		}
	}
	signSnapshot := want.snapshot || r.Targets.Version != r.saved.Targets.Version
	if !signSnapshot && !want.timestamp {
		return nil
	}
	signers, err := k.signers(ctx, keys.Freshness)
	if err == nil && signSnapshot {
		err = r.SignSnapshot(s.expiry(s.config.Lifetimes.Online), signers...)
	}
	if err != nil {
		return err
	}
	return r.SignTimestamp(s.expiry(s.config.Lifetimes.Timestamp), signers...)
}

// repoKeys derives each key of one repo at most once.
type repoKeys struct {
	*step
	repo    *repo
	derived map[keys.Role][]*keys.Signer
}

// signers returns the role's key, then the one that it replaces if that is at hand.
func (k *repoKeys) signers(ctx context.Context, role keys.Role) ([]*keys.Signer, error) {
	if signers := k.derived[role]; signers != nil {
		return signers, nil
	}
	id := *k.repo.row.Secrets.Of(role)
	secret, err := k.secrets.Secret(ctx, role, id)
	if err != nil {
		return nil, err
	}
	signers := []*keys.Signer{secret.Derive(role, k.repo.Name)}
	if previous := *k.repo.savedSecrets.Of(role); previous != id && previous != "" {
		old, err := k.secrets.Secret(ctx, role, previous)
		if err == nil {
			signers = append(signers, old.Derive(role, k.repo.Name))
		} else if !errors.Is(err, keyring.ErrMissing) {
			return nil, err
		}
	}
	if k.derived == nil {
		k.derived = map[keys.Role][]*keys.Signer{}
	}
	k.derived[role] = signers
	return signers, nil
}

func (k *repoKeys) rootKeys(ctx context.Context) (subrepo.RootKeys, error) {
	for _, role := range keyring.Roles {
		if _, err := k.signers(ctx, role); err != nil {
			return subrepo.RootKeys{}, err
		}
	}
	listed := func(role keys.Role) subrepo.Quorum { return subrepo.Only(k.derived[role][0].Public()) }
	return subrepo.RootKeys{Root: listed(keys.Registrar), Targets: listed(keys.Content), Freshness: listed(keys.Freshness)}, nil
}

func (k *repoKeys) signRoot(ctx context.Context) error {
	listed, err := k.rootKeys(ctx)
	if err != nil {
		return err
	}
	return k.repo.SignRoot(listed, k.expiry(k.config.Lifetimes.Root), k.derived[keys.Registrar]...)
}

func (k *repoKeys) signTargets(ctx context.Context, targets map[string]subrepo.Target) error {
	signers, err := k.signers(ctx, keys.Content)
	if err == nil && targets == nil {
		targets, err = targetsIn(k.repo.Targets.Data)
	}
	if err != nil {
		return err
	}
	return k.repo.SignTargets(targets, k.expiry(k.config.Lifetimes.Online), signers...)
}

// targetsIn lists the targets of a role that is already trusted.
func targetsIn(raw []byte) (map[string]subrepo.Target, error) {
	decoded, err := role.Decode[role.Targets](raw)
	if err != nil {
		return nil, err
	}
	targets := make(map[string]subrepo.Target, len(decoded.Signed.Targets))
	for path, t := range decoded.Signed.Targets {
		target := subrepo.Target{Length: t.Length}
		if target.SHA256, err = role.SHA256Of(t); err != nil {
			return nil, err
		}
		if t.Custom != nil {
			target.Custom = *t.Custom
		}
		targets[path] = target
	}
	return targets, nil
}

func targetOf[C role.Custom](file ledger.Blob, custom C) (subrepo.Target, error) {
	encoded, err := role.EncodeCustom(custom)
	if err != nil {
		return subrepo.Target{}, fmt.Errorf("encoding a target: %w", err)
	}
	return subrepo.Target{Length: file.Size, SHA256: file.SHA256, Custom: encoded}, nil
}

func plainTarget(file ledger.Blob) subrepo.Target {
	return subrepo.Target{Length: file.Size, SHA256: file.SHA256}
}

func (s *step) expiry(lifetime config.Duration) time.Time { return s.now.Add(lifetime.Duration) }

// dueAt is a role's half-life, brought forward by up to a tenth of its lifetime
// so that roles that were signed together are not all renewed together.
func dueAt(name string, expires time.Time, lifetime config.Duration) time.Time {
	const steps = 1024
	jitter := lifetime.Duration / 10 / steps * time.Duration(crc32.ChecksumIEEE([]byte(name))%steps)
	return expires.Add(-lifetime.Duration/2 - jitter)
}

// dueTimes is when each role is due, in the order of the members of roles.
// The roles that only offline keys can sign never are.
func (s *step) dueTimes(r *repo) [4]time.Time {
	l := s.config.Lifetimes
	due := [4]time.Time{
		dueAt(r.Name, r.Root().Expires, l.Root), dueAt(r.Name, r.Targets.Expires, l.Online),
		dueAt(r.Name, r.Snapshot.Expires, l.Online), dueAt(r.Name, r.Timestamp.Expires, l.Timestamp),
	}
	if r.row.Owned || r.row.Path == layout.Top {
		never := time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
		due[0], due[1] = never, never
	}
	return due
}

func (s *step) firstDue(r *repo) time.Time {
	due := s.dueTimes(r)
	return slices.MinFunc(due[:], time.Time.Compare)
}

func (s *step) dueRoles(r *repo) roles {
	due := s.dueTimes(r)
	return roles{!s.now.Before(due[0]), !s.now.Before(due[1]), !s.now.Before(due[2]), !s.now.Before(due[3])}
}

// signRelease signs new targets, and a new root if that is due and this host can.
func (s *step) signRelease(ctx context.Context, r *repo, targets map[string]subrepo.Target) error {
	want := signing{newTargets: targets}
	want.root = !r.isNew() && !r.row.Owned && s.dueRoles(r).root && s.hasSecret(ctx, r, keys.Registrar)
	if err := s.signSubrepo(ctx, r, want); err != nil {
		return err
	}
	s.save(r)
	return nil
}

func (s *step) hasSecret(ctx context.Context, r *repo, role keys.Role) bool {
	_, err := s.secrets.Secret(ctx, role, *r.row.Secrets.Of(role))
	return err == nil
}
