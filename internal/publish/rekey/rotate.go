package publish

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
)

// betweenPages is long enough for a publisher that polls the lock to get it.
const betweenPages = 25 * time.Millisecond

// completeRotation does all that the recorded rotation owes, and only then
// forgets it. Every part looks at the ledger for what is left, so any may be repeated.
func (p *Publisher) completeRotation(ctx context.Context, outcome *KeyOutcome) error {
	channel, err := p.ledger.Channel(ctx)
	if err != nil || channel.Rotation == nil {
		return err
	}
	rotation, revoke := channel.Rotation, len(channel.Rotation.Revoked) > 0
	outcome.Rotated, outcome.Revoked, outcome.Secrets = rotation.Roles, rotation.Revoked, channel.Secrets
	if revoke {
		if err := p.sweep(ctx, outcome); err != nil {
			return err
		}
	}
	if err := p.rotateSubrepos(ctx, channel, outcome); err != nil {
		return err
	}
	damage, err := p.settle(ctx, revoke, outcome)
	if err != nil {
		return err
	}
	if outcome.NewRootFile, err = p.refreshRootFile(ctx); err != nil {
		return err
	}
	return errors.Join(damage, p.keyStep(ctx, false, func(s *step) error {
		// A rotation that has merged with this one meanwhile is its own caller's to end.
		if now := s.channel.Rotation; now != nil && now.Ceremony == rotation.Ceremony && s.channel.Secrets == channel.Secrets {
			s.channel.Rotation = nil
		}
		return nil
	}))
}

// settle moves the anchors. A thief may also have altered files that are not
// ahead of the ledger, so a revocation goes on to check them all. damage is
// what that cannot repair, and what revoking again would not bring back.
func (p *Publisher) settle(ctx context.Context, revoke bool, outcome *KeyOutcome) (damage, err error) {
	err = p.exclusively(ctx, func() error {
		if !revoke {
			return p.finishIfAble(ctx)
		}
		if err := p.updateTop(ctx); err != nil {
			return err
		}
		repair, err := p.reindex(ctx, ReindexOptions{})
		if outcome.Overruled = union(outcome.Overruled, repair.Files); errors.Is(err, fault.Verification) {
			damage, err = fmt.Errorf("the keys are revoked, but the tree is not whole: %w", err), nil
		}
		return err
	})
	return damage, err
}

func needsNewRoot(channel *ledger.Channel, row *ledger.Repo) bool {
	return row.Path != layout.Top && !row.Owned &&
		(row.Secrets != channel.Secrets || channel.Rotation != nil && slices.Contains(channel.Rotation.Released, row.Path))
}

func ownerMustSign(channel *ledger.Channel, row *ledger.Repo) bool {
	return row.Owned && row.Secrets.Freshness != channel.Secrets.Freshness
}

// rotateSubrepos takes its turn for each page, so that releases can get in between.
func (p *Publisher) rotateSubrepos(ctx context.Context, channel *ledger.Channel, outcome *KeyOutcome) error {
	var paths []layout.Repo
	err := p.ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		name, _ := row.Path.PackageName()
		if anchorListsRevoked(channel, row) {
			outcome.RevokedAnchors = append(outcome.RevokedAnchors, name)
		}
		if ownerMustSign(channel, row) {
			outcome.OwnersMustSign = append(outcome.OwnersMustSign, name)
		} else if needsNewRoot(channel, row) {
			paths = append(paths, row.Path)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for page := range slices.Chunk(paths, ledger.RepoPage) {
		if outcome.Repos > 0 {
			time.Sleep(betweenPages)
		}
		p.progress("rotating", outcome.Repos, len(paths))
		if err := p.keyStep(ctx, len(channel.Rotation.Revoked) > 0, func(s *step) error { return s.rotatePage(ctx, page) }); err != nil {
			return err
		}
		outcome.Repos += len(page)
	}
	p.progress("rotating", len(paths), len(paths))
	return nil
}

func (s *step) rotatePage(ctx context.Context, page []layout.Repo) error {
	rotation := s.channel.Rotation
	rows, err := s.ledger.Repos(ctx, page...)
	if err != nil || rotation == nil {
		return err
	}
	err = inParallel(ctx, len(page), func(i int) error {
		if row := rows[page[i]]; needsNewRoot(s.channel, row) {
			return s.rotateRepo(ctx, row, rotation)
		}
		return nil
	})
	rotation.Released = slices.DeleteFunc(rotation.Released, func(path layout.Repo) bool { return rows[path] != nil })
	return err
}

// rotateRepo signs the next root, and before it every role whose key changes, with the old key too.
func (s *step) rotateRepo(ctx context.Context, row *ledger.Repo, rotation *ledger.Rotation) error {
	r, err := s.unpack(row)
	if err == nil {
		err = s.checkNotAhead(ctx, row.Path, row)
	}
	if err != nil {
		return err
	}
	released := slices.Contains(rotation.Released, row.Path)
	r.movesAnchor = released
	for _, role := range keyring.Roles {
		revoked := slices.Contains(rotation.Revoked, string(role))
		_, missing := s.secrets.Secret(ctx, role, *row.Secrets.Of(role))
		if missing != nil && !revoked {
			return fmt.Errorf("rotating the keys of %s: %w", row.Path, missing)
		}
		r.movesAnchor, r.unchained = r.movesAnchor || revoked, r.unchained || role == keys.Registrar && missing != nil
	}
	r.row.Secrets = s.channel.Secrets
	want := roles{
		root: true, targets: released || row.Secrets.Content != r.row.Secrets.Content,
		snapshot: row.Secrets.Freshness != r.row.Secrets.Freshness,
	}
	if err := s.signSubrepo(ctx, r, signing{roles: want}); err != nil {
		return fmt.Errorf("rotating the keys of %s: %w", row.Path, err)
	}
	s.save(r)
	return nil
}

// refreshRootFile keeps former root keys out of the root.json that new clients
// get. It returns the file if it has replaced it.
func (p *Publisher) refreshRootFile(ctx context.Context) (string, error) {
	s, err := p.reader(ctx)
	if err != nil {
		return "", err
	}
	top, err := s.loadRepo(ctx, layout.Top)
	if err != nil {
		return "", err
	}
	newest, err := strict.ReadRoot(top.Root().Data)
	if err != nil {
		return "", err
	}
	file := p.config.RootFile()
	if shipped, err := strict.ReadRootFile(file); err == nil && strict.SameQuorum(shipped.Keys.Root, newest.Keys.Root) {
		return "", nil
	}
	return file, keyring.ReplaceFile(file, keyring.Content(newest.Raw))
}
