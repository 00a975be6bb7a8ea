package publish

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
)

// Renewal counts the roles that Renew signed.
type Renewal struct {
	Roots      int `json:"roots"`
	Targets    int `json:"targets"`
	Bins       int `json:"bins"`
	Snapshots  int `json:"snapshots"`
	Timestamps int `json:"timestamps"`

	// stuck holds, by cause, the roles that are due and that this host cannot sign.
	stuck map[string]*stuckRoles
	// refused holds the errors of repos that are ahead of the ledger.
	refused []error
}

type stuckRoles struct {
	count   int
	first   string
	expires time.Time
}

// Renew signs again the online roles that are due. With all, it signs every
// one but the roots, each of which a new client would have to fetch for ever.
//
// What this host lacks the keys for is a warning, or once expired an error.
func (p *Publisher) Renew(ctx context.Context, all bool) (Renewal, error) {
	total := Renewal{stuck: map[string]*stuckRoles{}}
	err := p.exclusively(ctx, func() error {
		paths, err := p.reposToRenew(ctx, all)
		if err != nil {
			return err
		}
		done := 0
		for page := range slices.Chunk(paths, ledger.RepoPage) {
			if err := p.renewPage(ctx, page, all, &total); err != nil {
				return err
			}
			done += len(page)
			p.progress("renewing", done, len(paths))
		}
		if err := p.renewPage(ctx, []layout.Repo{layout.Top}, all, &total); err != nil {
			return err
		}
		return p.finishIfAble(ctx)
	})
	return total, errors.Join(err, p.reportStuck(total))
}

func (p *Publisher) reposToRenew(ctx context.Context, all bool) ([]layout.Repo, error) {
	by := p.options.Now()
	if all {
		by = by.AddDate(1000, 0, 0)
	}
	paths, err := p.ledger.ReposDue(ctx, by)
	slices.Sort(paths)
	return slices.DeleteFunc(paths, func(path layout.Repo) bool { return path == layout.Top }), err
}

func (p *Publisher) renewPage(ctx context.Context, paths []layout.Repo, all bool, total *Renewal) error {
	var page Renewal
	err := p.step(ctx, normal, func(s *step) error {
		page = Renewal{stuck: map[string]*stuckRoles{}}
		rows, err := s.ledger.Repos(ctx, paths...)
		if err != nil {
			return err
		}
		err = inParallel(ctx, len(paths), func(i int) error { return s.renew(ctx, rows[paths[i]], all, &page) })
		if page.Timestamps > 0 {
			s.journal("renew", fmt.Sprintf("%d repos", page.Timestamps))
		}
		if err == nil && errors.Is(s.unlessOvertaken(ctx, joinSome(page.refused)), ledger.ErrStale) {
			return ledger.ErrStale
		}
		return err
	})
	if err == nil {
		total.add(page)
	}
	return err
}

func (s *step) renew(ctx context.Context, row *ledger.Repo, all bool, tally *Renewal) error {
	r, err := s.unpack(row)
	if err != nil {
		return err
	}
	one := Renewal{stuck: map[string]*stuckRoles{}}
	defer s.record(func(*ledger.Commit) { tally.add(one) })
	want := s.rolesToRenew(ctx, r, all, &one)
	var bins binChanges
	if row.Path == layout.Top {
		if bins, err = s.binsToRenew(ctx, r, all, &one); err != nil {
			return err
		}
	}
	if want == (roles{}) && len(bins) == 0 {
		return nil
	}
	if err := s.checkNotAhead(ctx, row.Path, row); errors.Is(err, fault.Verification) {
		one.refused = append(one.refused, err) // one package must not make the others expire
		return nil
	} else if err != nil {
		return err
	}
	if row.Path == layout.Top {
		err = s.signTop(ctx, r, bins, signing{roles: want})
	} else if err = s.signSubrepo(ctx, r, signing{roles: want}); err == nil {
		s.save(r)
	}
	if name, ok := row.Path.PackageName(); ok && len(row.Shards) > 0 {
		s.leave(ledger.WriteHints, ledger.Item{Name: name})
	}
	one.Roots, one.Targets, one.Bins = int(r.Root().Version-r.saved.Root().Version), int(r.Targets.Version-r.saved.Targets.Version), len(bins)
	one.Snapshots, one.Timestamps = int(r.Snapshot.Version-r.saved.Snapshot.Version), int(r.Timestamp.Version-r.saved.Timestamp.Version)
	return err
}

// rolesToRenew leaves out, and notes, what this host cannot sign.
func (s *step) rolesToRenew(ctx context.Context, r *repo, all bool, tally *Renewal) roles {
	want := s.dueRoles(r)
	want.snapshot, want.timestamp = want.snapshot || all, want.timestamp || all
	if r.row.Owned || r.row.Path == layout.Top {
		s.noteOfflineRoles(r, tally)
	} else {
		want.targets = (want.targets || all) && s.canSign(ctx, r, tally, metadata.TARGETS, r.Targets.Expires, keys.Content)
		want.root = want.root && s.canSign(ctx, r, tally, metadata.ROOT, r.Root().Expires, keys.Registrar, keys.Content)
	}
	if want != (roles{}) && ownerMustSign(s.channel, &r.row) && !s.hasSecret(ctx, r, keys.Freshness) {
		tally.note("a former freshness secret is not on this host; the owner must sign a new root, with 'tufshard owner sign --handover', for 'tufshard owner claim'",
			stuckRoles{1, metadata.TIMESTAMP + " of " + string(r.row.Path), r.Timestamp.Expires})
		return roles{}
	}
	if want != (roles{}) && !s.canSign(ctx, r, tally, metadata.TIMESTAMP, r.Timestamp.Expires, keys.Freshness) {
		return roles{}
	}
	return want
}

func (s *step) canSign(ctx context.Context, r *repo, tally *Renewal, role string, expires time.Time, needs ...keys.Role) bool {
	for _, need := range needs {
		if _, err := s.secrets.Secret(ctx, need, *r.row.Secrets.Of(need)); err != nil {
			tally.note(err.Error(), stuckRoles{1, role + " of " + string(r.row.Path), expires})
			return false
		}
	}
	return true
}

func (s *step) noteOfflineRoles(r *repo, tally *Renewal) {
	cause := "the offline keys must sign; run 'tufshard ceremony start --extend'"
	if r.row.Owned {
		cause = "the owner must sign; ask them to run 'tufshard owner sign'"
	}
	for role, expires := range map[string]time.Time{metadata.ROOT: r.Root().Expires, metadata.TARGETS: r.Targets.Expires} {
		if !s.now.Before(dueAt(r.Name, expires, s.config.Lifetimes.Root)) {
			tally.note(cause, stuckRoles{1, role + " of " + string(r.row.Path), expires})
		}
	}
}

func (s *step) binsToRenew(ctx context.Context, top *repo, all bool, tally *Renewal) (binChanges, error) {
	names, err := s.ledger.BinsDue(ctx, s.now)
	if all {
		names = s.bins().Names()
	}
	if err != nil || len(names) == 0 {
		return nil, err
	}
	if !s.hasSecret(ctx, top, keys.Registrar) {
		bins, err := s.ledger.Bins(ctx, names)
		for _, bin := range bins {
			s.canSign(ctx, top, tally, bin.Name, bin.Time(), keys.Registrar)
		}
		return nil, err
	}
	changes := binChanges{}
	for _, name := range names {
		changes[name] = nil
	}
	return changes, nil
}

func (r *Renewal) add(other Renewal) {
	r.Roots += other.Roots
	r.Targets += other.Targets
	r.Bins += other.Bins
	r.Snapshots += other.Snapshots
	r.Timestamps += other.Timestamps
	r.refused = append(r.refused, other.refused...)
	for cause, stuck := range other.stuck {
		r.note(cause, *stuck)
	}
}

func (r *Renewal) note(cause string, more stuckRoles) {
	known := r.stuck[cause]
	if known == nil {
		r.stuck[cause] = &more
		return
	}
	known.count += more.count
	if more.expires.Before(known.expires) {
		known.first, known.expires = more.first, more.expires
	}
}

func (p *Publisher) reportStuck(renewal Renewal) error {
	errs := []error{joinSome(renewal.refused)}
	for cause, roles := range renewal.stuck {
		expires := roles.expires.Format(time.RFC3339)
		if roles.expires.Before(p.options.Now()) {
			errs = append(errs, fault.Expired.Errorf("the %s expired at %s, and is among %d that cannot be renewed here: %s", roles.first, expires, roles.count, cause))
		} else {
			p.warnf("the %s expires at %s, and is among %d that cannot be renewed here: %s", roles.first, expires, roles.count, cause)
		}
	}
	return errors.Join(errs...)
}
