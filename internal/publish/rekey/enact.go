package publish

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// publishCeremony takes a signed ceremony through its steps. Each leaves a
// channel that verifies, and may be repeated.
func (p *Publisher) publishCeremony(ctx context.Context, c *ceremony.Ceremony, intent ledger.Ceremony, submissions []*owner.Submission, outcome *KeyOutcome) error {
	outcome.Changes = c.Summary().Changes
	for _, phase := range []func(*step, *repo) error{
		func(s *step, top *repo) error { return s.publishBridges(ctx, top, c) },
		func(s *step, _ *repo) error {
			_, err := s.edit(ctx, "claim", claimsOf(c, submissions), nil)
			return err
		},
		func(s *step, top *repo) error { return s.enact(ctx, top, c, intent) },
	} {
		err := p.keyStep(ctx, c.Revoke, func(s *step) error {
			top, err := s.loadTopFor(ctx, c)
			if err != nil {
				return err
			}
			return phase(s, top)
		})
		if err != nil {
			return err
		}
	}
	return p.completeRotation(ctx, outcome)
}

// enact publishes the offline-signed roles, and records what must follow.
func (s *step) enact(ctx context.Context, top *repo, c *ceremony.Ceremony, intent ledger.Ceremony) error {
	if c.Revoke {
		if err := s.recordRevoked(ctx, intent); err != nil {
			return err
		}
	}
	s.beginRotation(c, intent)
	if !c.HasDrafts() {
		return nil
	}
	s.channel.Ceremonies = nil // they are all outdated now
	if err := s.checkAnchors(ctx, c); err != nil {
		return err
	}
	for _, path := range intent.Released {
		if err := s.takeBack(ctx, path); err != nil {
			return err
		}
	}
	top.row.Secrets = s.channel.Secrets
	if c.NextRoot != nil {
		top.Roots = append(slices.Clip(top.Roots), c.NextRoot.File())
	}
	if len(c.NextTargets) > 0 {
		top.Targets = c.FinalTargets().File()
	}
	changes, err := s.binsAfter(ctx, c, intent)
	if err != nil {
		return err
	}
	return s.signTop(ctx, top, changes, signing{roles: roles{snapshot: true}})
}

func (s *step) beginRotation(c *ceremony.Ceremony, intent ledger.Ceremony) {
	if s.channel.Rotation == nil {
		s.channel.Rotation = &ledger.Rotation{}
	}
	rotation := s.channel.Rotation
	rotation.Ceremony, rotation.Request = intent.ID, intent.Request
	rotation.Roles, rotation.Released = union(rotation.Roles, intent.Roles), union(rotation.Released, intent.Released)
	if c.Revoke {
		rotation.Revoked = union(rotation.Revoked, intent.Roles)
	}
	for _, role := range keyring.Roles {
		if id, current := *intent.Secrets.Of(role), s.channel.Secrets.Of(role); id != "" {
			s.channel.FormerSecrets, *current = append(s.channel.FormerSecrets, *current), id
		}
	}
	if len(intent.Roles) > 0 {
		s.journal(map[bool]string{false: "rotate", true: "revoke"}[c.Revoke], strings.Join(intent.Roles, " "))
	}
	if c.HasDrafts() {
		s.journal("ceremony", intent.ID+": "+strings.Join(c.Summary().Changes, " "))
	}
}

func union[T ~string](a, b []T) []T {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

// binsAfter returns the bins that must change together with the delegation.
func (s *step) binsAfter(ctx context.Context, c *ceremony.Ceremony, intent ledger.Ceremony) (binChanges, error) {
	next := c.FinalTargets()
	renamed, rekeyed := next.Bins != s.bins(), !strict.SameQuorum(next.Registrar, c.Targets.Registrar)
	if !renamed && !rekeyed && len(intent.Released) == 0 {
		return nil, nil
	}
	var moved map[string]subrepo.Target
	var err error
	if renamed {
		if moved, err = s.replaceBins(ctx, next.Bins); err != nil {
			return nil, err
		}
	}
	changes, err := s.waitingForBins(ctx)
	if err != nil || !renamed && !rekeyed {
		return changes, err
	}
	for path, target := range moved {
		if _, newer := changes[s.bins().For(path)][path]; !newer {
			s.addToBin(changes, path, target)
		}
	}
	return s.withEveryBin(changes), nil
}

// replaceBins retires every bin, and returns what they listed.
func (s *step) replaceBins(ctx context.Context, next toplevel.Bins) (map[string]subrepo.Target, error) {
	bins, err := s.ledger.Bins(ctx, s.bins().Names())
	if err != nil {
		return nil, err
	}
	listed := map[string]subrepo.Target{}
	for _, bin := range bins {
		targets, err := targetsIn(bin.Data)
		if err != nil {
			return nil, err
		}
		maps.Copy(listed, targets)
		s.retireBin(bin.Name, bin.Version)
	}
	s.commit.DropBins, s.channel.BinPrefix, s.channel.BinCount = true, next.Prefix, next.Count
	return listed, nil
}
