// Package upkeep does what the passing of time calls for. Begin at [Renew], which
// signs again what is due, [GC], which deletes what is superseded, or [ReadStatus].
// A service does the first two a page at a time, with a [Routine].
package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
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
}

// renewalLog is what a pass of renewal has done, and what it could not do.
type renewalLog struct {
	Renewal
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
// one but the roots, each of which lengthens the chain that earlier clients follow.
//
// What this host lacks the keys for is a warning, or once expired an error.
func Renew(ctx context.Context, p *txn.Publisher, all bool) (Renewal, error) {
	total := renewalLog{}
	err := p.Exclusively(ctx, func() error {
		paths, err := reposToRenew(ctx, p, all)
		if err != nil {
			return err
		}
		err = txn.InPages(p, "renewing", paths, ledger.RepoPage, func(page []layout.Repo) error { return renewPage(ctx, p, page, all, &total) })
		if err != nil {
			return err
		}
		if err := renewPage(ctx, p, []layout.Repo{layout.Top}, all, &total); err != nil {
			return err
		}
		return release.FinishIfAble(ctx, p)
	})
	return total.Renewal, errors.Join(err, reportStuck(p, total))
}

// reposToRenew also takes every owned package, whose owner's roles may have lapsed.
func reposToRenew(ctx context.Context, p *txn.Publisher, all bool) (paths []layout.Repo, err error) {
	tx := p.Begin(txn.Rehearsal, nil)
	err = p.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		if row.Path != layout.Top && (all || row.Owned || !row.Due.After(tx.Now) || lastsTooLong(tx, row)) {
			paths = append(paths, row.Path)
		}
		return nil
	})
	slices.Sort(paths)
	return paths, err
}

// lastsTooLong reports whether any online role of a repo is [txn.Tx.TooLate].
func lastsTooLong(tx *txn.Tx, row *ledger.Repo) bool {
	l := tx.Config.Lifetimes
	return tx.TooLate(row.Timestamp.Time(), l.Timestamp) || tx.TooLate(row.Snapshot.Time(), l.Online) ||
		!row.Owned && row.Path != layout.Top && (tx.TooLate(row.Targets.Time(), l.Online) || tx.TooLate(row.Root().Time(), l.Root))
}

func renewPage(ctx context.Context, p *txn.Publisher, paths []layout.Repo, all bool, total *renewalLog) error {
	var page renewalLog
	err := p.Run(ctx, txn.Normal, func(tx *txn.Tx) error {
		page = renewalLog{}
		err := tx.EachRepo(ctx, paths, func(_ layout.Repo, row *ledger.Repo) error { return renewRepo(ctx, tx, row, all, &page) })
		if page.Timestamps > 0 {
			tx.Journal("renew", fmt.Sprintf("%d repos", page.Timestamps))
		}
		if err == nil && errors.Is(tx.UnlessOvertaken(ctx, txn.JoinSome(page.refused)), ledger.ErrStale) {
			return ledger.ErrStale
		}
		return err
	})
	if err == nil {
		total.add(page)
	}
	return err
}

func renewRepo(ctx context.Context, tx *txn.Tx, row *ledger.Repo, all bool, tally *renewalLog) error {
	r, err := tx.Unpack(row)
	if err != nil {
		return err
	}
	one := renewalLog{}
	defer tx.Record(func(*ledger.Commit) { tally.add(one) })
	want := rolesToRenew(ctx, tx, r, all, &one)
	var bins index.BinChanges
	if row.Path == layout.Top {
		if bins, err = binsToRenew(ctx, tx, r, all, &one); err != nil {
			return err
		}
	}
	if want == (txn.Roles{}) && len(bins) == 0 {
		return nil
	}
	if err := tx.CheckNotAhead(ctx, row.Path, row); errors.Is(err, fault.Verification) {
		one.refused = append(one.refused, err) // one package must not make the others expire
		return nil
	} else if err != nil {
		return err
	}
	if row.Path == layout.Top {
		err = index.SignTop(ctx, tx, r, bins, want)
	} else if err = r.Sign(ctx, want, nil); err == nil {
		r.Save()
	}
	if name, ok := row.Path.PackageName(); ok && len(row.Shards) > 0 {
		tx.Leave(ledger.WriteHints, ledger.Item{Name: name})
	}
	one.Roots, one.Targets, one.Bins = int(r.Root().Version-r.Saved.Root().Version), int(r.Targets.Version-r.Saved.Targets.Version), len(bins)
	one.Snapshots, one.Timestamps = int(r.Snapshot.Version-r.Saved.Snapshot.Version), int(r.Timestamp.Version-r.Saved.Timestamp.Version)
	return err
}

// rolesToRenew leaves out, and notes, what this host cannot sign.
func rolesToRenew(ctx context.Context, tx *txn.Tx, r *txn.Repo, all bool, tally *renewalLog) txn.Roles {
	want := r.DueRoles()
	want.Snapshot, want.Timestamp = want.Snapshot || all, want.Timestamp || all
	if r.Row.Owned || r.Row.Path == layout.Top {
		noteOfflineRoles(tx, r, tally)
	} else {
		want.Targets = (want.Targets || all) && canSign(ctx, tx, r, tally, metadata.TARGETS, r.Targets.Expires, keys.Content)
		want.Root = want.Root && canSign(ctx, tx, r, tally, metadata.ROOT, r.Root().Expires, keys.Registrar, keys.Content)
	}
	if want != (txn.Roles{}) && tx.Channel.OwnerMustSign(&r.Row) && !r.HasSecret(ctx, keys.Freshness) {
		tally.note("a former freshness secret is not on this host; the owner must sign a new root, with 'tufshard owner sign --handover', for 'tufshard owner claim'",
			stuckRoles{1, metadata.TIMESTAMP + " of " + string(r.Row.Path), r.Timestamp.Expires})
		return txn.Roles{}
	}
	if want != (txn.Roles{}) && !canSign(ctx, tx, r, tally, metadata.TIMESTAMP, r.Timestamp.Expires, keys.Freshness) {
		return txn.Roles{}
	}
	return want
}

func canSign(ctx context.Context, tx *txn.Tx, r *txn.Repo, tally *renewalLog, role string, expires time.Time, needs ...keys.Role) bool {
	for _, need := range needs {
		if _, err := tx.Secrets.Secret(ctx, need, *r.Row.Secrets.Of(need)); err != nil {
			tally.note(err.Error(), stuckRoles{1, role + " of " + string(r.Row.Path), expires})
			return false
		}
	}
	return true
}

func noteOfflineRoles(tx *txn.Tx, r *txn.Repo, tally *renewalLog) {
	cause := "the offline keys must sign; run 'tufshard ceremony start --extend'"
	if r.Row.Owned {
		cause = "the owner must sign; ask them to run 'tufshard owner sign'"
	}
	for role, expires := range map[string]time.Time{metadata.ROOT: r.Root().Expires, metadata.TARGETS: r.Targets.Expires} {
		if !tx.Now.Before(txn.DueAt(r.Name, expires, tx.Config.Lifetimes.Root)) {
			tally.note(cause, stuckRoles{1, role + " of " + string(r.Row.Path), expires})
		}
	}
}

func binsToRenew(ctx context.Context, tx *txn.Tx, top *txn.Repo, all bool, tally *renewalLog) (index.BinChanges, error) {
	names, err := tx.Ledger.BinsDue(ctx, tx.Now)
	_, last, lastErr := tx.Ledger.LastExpiries(ctx)
	if err = cmp.Or(err, lastErr); all || tx.TooLate(last, tx.Config.Lifetimes.Online) {
		names = tx.Channel.Bins().Names()
	}
	if err != nil || len(names) == 0 {
		return nil, err
	}
	if !top.HasSecret(ctx, keys.Registrar) {
		bins, err := tx.Ledger.Bins(ctx, names)
		for _, bin := range bins {
			canSign(ctx, tx, top, tally, bin.Name, bin.Time(), keys.Registrar)
		}
		return nil, err
	}
	changes := index.BinChanges{}
	for _, name := range names {
		changes[name] = nil
	}
	return changes, nil
}

func (r *renewalLog) add(other renewalLog) {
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

func (r *renewalLog) note(cause string, more stuckRoles) {
	if r.stuck == nil {
		r.stuck = map[string]*stuckRoles{}
	}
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

func reportStuck(p *txn.Publisher, renewal renewalLog) error {
	errs := []error{txn.JoinSome(renewal.refused)}
	for cause, roles := range renewal.stuck {
		expires := roles.expires.Format(time.RFC3339)
		if roles.expires.Before(p.Clock()) {
			errs = append(errs, fault.Expired.Errorf("the %s expired at %s, and is among %d that cannot be renewed here: %s", roles.first, expires, roles.count, cause))
		} else {
			p.Warnf("the %s expires at %s, and is among %d that cannot be renewed here: %s", roles.first, expires, roles.count, cause)
		}
	}
	return errors.Join(errs...)
}
