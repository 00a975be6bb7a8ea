package rekey

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/envelope"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
)

const (
	// betweenPages is long enough for a publisher that polls the lock to get it.
	betweenPages = 25 * time.Millisecond
	// Pages grow from firstPage while they are quick, so that a slow store keeps no release waiting for long.
	firstPage = 250
	quickPage = 2 * time.Second
)

// completeRotation does all that the recorded rotation owes, and only then
// forgets it. Every part looks at the ledger for what is left, so any may be repeated.
func completeRotation(ctx context.Context, p *txn.Publisher, outcome *Outcome) error {
	channel, err := p.Ledger.Channel(ctx)
	if err != nil || channel.Rotation == nil {
		return err
	}
	rotation, revoke := channel.Rotation, len(channel.Rotation.Revoked) > 0
	outcome.Rotated, outcome.Revoked, outcome.Secrets = rotation.Roles, rotation.Revoked, channel.Secrets
	if revoke {
		if err := p.Secrets.NoteRevoked(channel.Revoked()); err != nil {
			p.Warnf("this host will not remember the revocation apart from the ledger and the tree: %v", err)
		}
		if err := sweep(ctx, p, outcome); err != nil {
			return err
		}
		// The sweep may have found more that needs a new anchor.
		if swept, err := p.Ledger.Channel(ctx); err != nil {
			return err
		} else if swept.Rotation != nil {
			rotation.Released, outcome.SetBack = swept.Rotation.Released, swept.Rotation.SetBack
		}
	}
	if err := rotateSubrepos(ctx, p, channel, outcome); err != nil {
		return err
	}
	damage, err := settle(ctx, p, revoke, outcome)
	if err != nil {
		return err
	}
	if outcome.NewRootFile, err = refreshRootFile(ctx, p, revoke); err != nil {
		return err
	}
	return errors.Join(damage, p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
		// A rotation that has merged with this one meanwhile is its own caller's to end.
		if now := tx.Channel.Rotation; now != nil && now.Ceremony == rotation.Ceremony && tx.Channel.Secrets == channel.Secrets {
			tx.Channel.Rotation = nil
		}
		return nil
	}))
}

// ErrNotWhole comes with the outcome of a revocation that has ended.
var ErrNotWhole = errors.New("the keys are revoked, but the tree is not whole")

// settle moves the anchors. A thief may also have altered files that are not
// ahead of the ledger, so a revocation goes on to check them all. damage is
// what that cannot repair, and what revoking again would not bring back.
func settle(ctx context.Context, p *txn.Publisher, revoke bool, outcome *Outcome) (damage, err error) {
	err = p.Exclusively(ctx, func() error {
		if !revoke {
			return release.FinishIfAble(ctx, p)
		}
		if err := index.UpdateTop(ctx, p); err != nil {
			return err
		}
		repaired, err := repair.ReindexLocked(ctx, p, repair.ReindexOptions{})
		if outcome.Overruled = union(outcome.Overruled, repaired.Files); errors.Is(err, fault.Verification) {
			damage, err = fmt.Errorf("%w: %w", ErrNotWhole, err), index.DeleteUnbuildableRepodata(ctx, p)
		}
		return err
	})
	return damage, err
}

// rotateSubrepos takes its turn for each page, so that releases can get in between.
func rotateSubrepos(ctx context.Context, p *txn.Publisher, channel *ledger.Channel, outcome *Outcome) error {
	var paths []layout.Repo
	err := p.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		name, _ := row.Path.PackageName()
		if channel.AnchorListsRevoked(row) {
			outcome.RevokedAnchors = append(outcome.RevokedAnchors, name)
		}
		if channel.OwnerMustSign(row) {
			outcome.OwnersMustSign = append(outcome.OwnersMustSign, name)
		} else if channel.NeedsNewRoot(row) {
			paths = append(paths, row.Path)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for left, size := paths, firstPage; len(left) > 0; {
		if outcome.Repos > 0 {
			time.Sleep(betweenPages)
		}
		p.Progress("rotating", outcome.Repos, len(paths))
		page, began := left[:min(size, len(left))], time.Now()
		if err := p.RunAlone(ctx, keyMode(len(channel.Rotation.Revoked) > 0), func(tx *txn.Tx) error { return rotatePage(ctx, tx, page) }); err != nil {
			return err
		}
		if time.Since(began) < quickPage {
			size = min(2*size, ledger.RepoPage)
		}
		left, outcome.Repos = left[len(page):], outcome.Repos+len(page)
	}
	p.Progress("rotating", len(paths), len(paths))
	return nil
}

func rotatePage(ctx context.Context, tx *txn.Tx, page []layout.Repo) error {
	rotation := tx.Channel.Rotation
	if rotation == nil {
		return nil
	}
	err := tx.EachRepo(ctx, page, func(_ layout.Repo, row *ledger.Repo) error {
		if tx.Channel.NeedsNewRoot(row) {
			return rotateRepo(ctx, tx, row, rotation)
		}
		return nil
	})
	rotation.Released = slices.DeleteFunc(rotation.Released, func(path layout.Repo) bool { return slices.Contains(page, path) })
	return err
}

// rotateRepo signs the next root, and before it every role whose key changes, with the old key too.
func rotateRepo(ctx context.Context, tx *txn.Tx, row *ledger.Repo, rotation *ledger.Rotation) error {
	r, err := tx.Unpack(row)
	if err == nil {
		err = tx.CheckNotAhead(ctx, row.Path, row)
	}
	if err != nil {
		return err
	}
	released := slices.Contains(rotation.Released, row.Path)
	r.MovesAnchor = released
	for _, role := range keyring.Roles {
		revoked := slices.Contains(rotation.Revoked, string(role))
		_, missing := tx.Secrets.Secret(ctx, role, *row.Secrets.Of(role))
		if missing != nil && !revoked {
			return fmt.Errorf("rotating the keys of %s: %w", row.Path, missing)
		}
		r.MovesAnchor, r.Unchained = r.MovesAnchor || revoked, r.Unchained || role == keys.Registrar && missing != nil
	}
	r.Row.Secrets = tx.Channel.Secrets
	want := txn.Roles{
		Root: true, Targets: released || row.Secrets.Content != r.Row.Secrets.Content,
		Snapshot: row.Secrets.Freshness != r.Row.Secrets.Freshness,
	}
	if err := r.Sign(ctx, want, nil); err != nil {
		return fmt.Errorf("rotating the keys of %s: %w", row.Path, err)
	}
	r.Save()
	return nil
}

// refreshRootFile keeps former root keys, and every revoked key, out of the root.json that new
// clients get: a mirror could withhold the later roots. It returns the file if it has replaced it.
func refreshRootFile(ctx context.Context, p *txn.Publisher, revoke bool) (string, error) {
	tx, err := p.Read(ctx)
	if err != nil {
		return "", err
	}
	_, newest, err := loadWithRoot(ctx, tx, layout.Top)
	if err != nil {
		return "", err
	}
	file := p.Config.RootFile()
	if shipped, err := strict.ReadRootFile(file); err == nil && strict.SameQuorum(shipped.Keys.Root, newest.Keys.Root) &&
		(!revoke || strict.SameQuorum(shipped.Keys.Targets, newest.Keys.Targets) && strict.SameQuorum(shipped.Keys.Freshness, newest.Keys.Freshness)) {
		return "", nil
	}
	return file, atomicfile.WriteBytes(file, envelope.Public, newest.Raw)
}
