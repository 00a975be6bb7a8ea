package txn

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// Roles is a set of a repo's roles.
type Roles struct{ Root, Targets, Snapshot, Timestamp bool }

// Sign signs the wanted roles of a sub-repo, and newTargets unless that is nil.
// A new targets role brings a new snapshot with it, and that a new timestamp.
//
// It uses the keys of Row.Secrets, and those that they replace if these are at hand.
// The root and the targets of an owned package are its owner's to sign, and are left alone.
func (r *Repo) Sign(ctx context.Context, want Roles, newTargets map[string]subrepo.Target) error {
	if !r.Row.Owned && (want.Root || r.IsNew()) {
		if err := r.signRoot(ctx); err != nil {
			return err
		}
	}
	if !r.Row.Owned && (want.Targets || newTargets != nil) {
		if err := r.signTargets(ctx, newTargets); err != nil {
			return err
		}
	}
	signSnapshot := want.Snapshot || r.Targets.Version != r.Saved.Targets.Version
	if !signSnapshot && !want.Timestamp {
		return nil
	}
	signers, err := r.Signers(ctx, keys.Freshness)
	if err == nil && signSnapshot {
		r.Snapshot = r.Above(metadata.SNAPSHOT, r.Snapshot)
		err = r.SignSnapshot(r.tx.Expiry(r.tx.Config.Lifetimes.Online), signers...)
	}
	if err != nil {
		return err
	}
	r.Timestamp = r.Above(metadata.TIMESTAMP, r.Timestamp)
	return r.SignTimestamp(r.tx.Expiry(r.tx.Config.Lifetimes.Timestamp), signers...)
}

// Above returns a role as the one to sign after.
//
// Invariant 2: a version that a thief or a newer ledger has published is never signed again.
func (r *Repo) Above(name string, current subrepo.Role) subrepo.Role {
	current.Version = max(current.Version, r.Row.Floors[name])
	return current
}

// SignRoot adds the next root. One that must leave out versions becomes the anchor, since no client can follow to it.
func (r *Repo) SignRoot(listed subrepo.RootKeys, expires time.Time, signers ...*keys.Signer) error {
	next := subrepo.Repo{Name: r.Name, Roots: []subrepo.Role{r.Above(metadata.ROOT, r.Root())}}
	if err := next.SignRoot(listed, expires, signers...); err != nil {
		return err
	}
	if len(r.Roots) > 0 && next.Root().Version > r.Root().Version+1 {
		r.MovesAnchor, r.Unchained = true, true
	}
	r.Roots = append(slices.Clip(r.Roots), next.Root())
	return nil
}

// Signers returns the role's key, then the one that it replaces if that is at hand.
func (r *Repo) Signers(ctx context.Context, role keys.Role) ([]*keys.Signer, error) {
	id := *r.Row.Secrets.Of(role)
	if signers := r.derived[string(role)+id]; signers != nil {
		return signers, nil
	}
	secret, err := r.tx.Secrets.Secret(ctx, role, id)
	if err != nil {
		return nil, err
	}
	signers := []*keys.Signer{secret.Derive(role, r.Name)}
	previous := *r.savedSecrets.Of(role)
	// A rotation signs the top level again at its end, and a stock client may still have the root from before.
	if rotation := r.tx.Channel.Rotation; rotation != nil && previous == id && role == keys.Freshness && r.Row.Path == layout.Top {
		previous = rotation.Outgoing
	}
	if previous != id && previous != "" {
		old, err := r.tx.Secrets.Secret(ctx, role, previous)
		if err == nil {
			signers = append(signers, old.Derive(role, r.Name))
		} else if !errors.Is(err, keyring.ErrMissing) {
			return nil, err
		}
	}
	if r.derived == nil {
		r.derived = map[string][]*keys.Signer{}
	}
	r.derived[string(role)+id] = signers
	return signers, nil
}

// RootKeys returns the keys that the repo's next root lists, and those that sign it.
func (r *Repo) RootKeys(ctx context.Context) (subrepo.RootKeys, []*keys.Signer, error) {
	signers := map[keys.Role][]*keys.Signer{}
	for _, role := range keyring.Roles {
		var err error
		if signers[role], err = r.Signers(ctx, role); err != nil {
			return subrepo.RootKeys{}, nil, err
		}
	}
	listed := func(role keys.Role) subrepo.Quorum { return subrepo.Only(signers[role][0].Public()) }
	return subrepo.RootKeys{Root: listed(keys.Registrar), Targets: listed(keys.Content), Freshness: listed(keys.Freshness)}, signers[keys.Registrar], nil
}

func (r *Repo) signRoot(ctx context.Context) error {
	listed, signers, err := r.RootKeys(ctx)
	if err != nil {
		return err
	}
	return r.SignRoot(listed, r.tx.Expiry(r.tx.Config.Lifetimes.Root), signers...)
}

func (r *Repo) signTargets(ctx context.Context, targets map[string]subrepo.Target) error {
	signers, err := r.Signers(ctx, keys.Content)
	if err == nil && targets == nil {
		targets, err = TargetsIn(r.Targets.Data)
	}
	if err != nil {
		return err
	}
	r.Targets = r.Above(metadata.TARGETS, r.Targets)
	return r.SignTargets(targets, r.tx.Expiry(r.tx.Config.Lifetimes.Online), signers...)
}

// TargetsIn lists the targets of a role that is already trusted.
func TargetsIn(raw []byte) (map[string]subrepo.Target, error) {
	decoded, err := role.Decode[role.Targets](raw)
	if err != nil {
		return nil, err
	}
	return strict.FilesOf(decoded.Signed)
}

// TargetOf lists a file with its custom data.
func TargetOf[C role.Custom](file ledger.Blob, custom C) (subrepo.Target, error) {
	encoded, err := role.EncodeCustom(custom)
	if err != nil {
		return subrepo.Target{}, fmt.Errorf("encoding a target: %w", err)
	}
	return subrepo.Target{Length: file.Size, SHA256: file.SHA256, Custom: encoded}, nil
}

// PlainTarget lists a file without custom data.
func PlainTarget(file ledger.Blob) subrepo.Target {
	return subrepo.Target{Length: file.Size, SHA256: file.SHA256}
}

// Expiry is when a role that is signed now ends.
func (tx *Tx) Expiry(lifetime config.Duration) time.Time { return tx.Now.Add(lifetime.Duration) }

// DueAt is a role's half-life, brought forward by up to a tenth of its lifetime
// so that roles that were signed together are not all renewed together.
func DueAt(name string, expires time.Time, lifetime config.Duration) time.Time {
	const steps = 1024
	jitter := lifetime.Duration / 10 / steps * time.Duration(crc32.ChecksumIEEE([]byte(name))%steps)
	return expires.Add(-lifetime.Duration/2 - jitter)
}

// TooLate reports whether an expiry is far beyond what a lifetime gives, as after signing by a wrong clock.
func (tx *Tx) TooLate(expires time.Time, lifetime config.Duration) bool {
	const earliestYear = 2026 // before it, the clock that is wrong is this one
	return tx.Now.Year() >= earliestYear && expires.After(tx.Expiry(lifetime).Add(lifetime.Duration/4+time.Hour))
}

// dueTimes is when each role is due, in the order of the members of Roles.
// The roles that only offline keys can sign never are.
func (r *Repo) dueTimes() [4]time.Time {
	l := r.tx.Config.Lifetimes
	due := [4]time.Time{
		DueAt(r.Name, r.Root().Expires, l.Root), DueAt(r.Name, r.Targets.Expires, l.Online),
		DueAt(r.Name, r.Snapshot.Expires, l.Online), DueAt(r.Name, r.Timestamp.Expires, l.Timestamp),
	}
	if r.Row.Owned || r.Row.Path == layout.Top {
		due[0], due[1] = never, never
	}
	return due
}

func (r *Repo) firstDue() time.Time {
	due := r.dueTimes()
	return slices.MinFunc(due[:], time.Time.Compare)
}

// DueRoles returns the online roles that should be renewed by now, or that last too long.
func (r *Repo) DueRoles() Roles {
	due, l := r.dueTimes(), r.tx.Config.Lifetimes
	isDue := func(i int, role subrepo.Role, lifetime config.Duration) bool {
		return !due[i].Equal(never) && (!r.tx.Now.Before(due[i]) || r.tx.TooLate(role.Expires, lifetime))
	}
	return Roles{isDue(0, r.Root(), l.Root), isDue(1, r.Targets, l.Online), isDue(2, r.Snapshot, l.Online), isDue(3, r.Timestamp, l.Timestamp)}
}

var never = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// SignRelease signs new targets, and a new root if that is due and this host can, and saves the repo.
func (r *Repo) SignRelease(ctx context.Context, targets map[string]subrepo.Target) error {
	renewRoot := !r.IsNew() && !r.Row.Owned && r.DueRoles().Root && r.HasSecret(ctx, keys.Registrar)
	if err := r.Sign(ctx, Roles{Root: renewRoot}, targets); err != nil {
		return err
	}
	r.Save()
	return nil
}

// HasSecret reports whether this host has the secret behind one of the repo's keys.
func (r *Repo) HasSecret(ctx context.Context, role keys.Role) bool {
	_, err := r.tx.Secrets.Secret(ctx, role, *r.Row.Secrets.Of(role))
	return err == nil
}

// PublicKey returns the key that a secret gives the repo for a role.
func (r *Repo) PublicKey(ctx context.Context, role keys.Role, secretID string) (keys.PublicKey, error) {
	secret, err := r.tx.Secrets.Secret(ctx, role, secretID)
	if err != nil {
		return keys.PublicKey{}, err
	}
	return secret.Derive(role, r.Name).Public(), nil
}
