package upkeep

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	// A page of upkeep keeps a release waiting for a fraction of a second.
	reposPerUpkeep = 128
	filesPerUpkeep = 512
	// keepBusyIndexCopies is for a service, which may make a copy every second.
	keepBusyIndexCopies = 5 * time.Minute
)

// Routine is Renew and GC a page at a time, for one goroutine of a service.
// Each waits until some of its work is a little overdue, and then does all that is due.
type Routine struct {
	p    *txn.Publisher
	keep time.Duration
	// due is what remains of a pass of renewal, and renewed what it has done.
	due     []layout.Repo
	renewed renewalLog
	// collecting is set while more pages of garbage are expected.
	collecting bool
}

// NewRoutine returns a Routine that deletes what has been superseded for keep.
func NewRoutine(p *txn.Publisher, keep time.Duration) *Routine {
	warnOfShortKeep(p, keep)
	return &Routine{p: p, keep: keep}
}

// Interval is how often Renew must be called for nothing to expire.
func (u *Routine) Interval() time.Duration { return min(u.shortestLifetime()/20, 10*time.Second) }

func (u *Routine) shortestLifetime() time.Duration {
	l := u.p.Config.Lifetimes
	return min(l.Timestamp.Duration, l.Online.Duration, l.Root.Duration)
}

// Renew signs one page of what is due, and reports whether there is more.
// It fails with fault.Expired for a role that has expired and that it cannot sign.
func (u *Routine) Renew(ctx context.Context) (more bool, err error) {
	p := u.p
	if len(u.due) == 0 {
		first, err := p.Ledger.FirstDue(ctx)
		last, _, lastErr := p.Ledger.LastExpiries(ctx)
		tooLate := p.Begin(txn.Rehearsal, nil).TooLate(last, p.Config.Lifetimes.Timestamp)
		if err = cmp.Or(err, lastErr); err != nil || !tooLate && p.Clock().Before(first.Add(min(u.shortestLifetime()/50, time.Hour))) {
			return false, err
		}
		paths, err := reposToRenew(ctx, p, false)
		if err != nil {
			return false, err
		}
		// Every client needs the top-level repo, so it does not wait for the others.
		u.due, u.renewed = slices.Insert(paths, 0, layout.Top), renewalLog{}
	}
	page := u.due[:min(len(u.due), reposPerUpkeep)]
	if err := p.Exclusively(ctx, func() error { return renewPage(ctx, p, page, false, &u.renewed) }); err != nil {
		u.due = slices.Delete(u.due, 0, len(page)) // so that one bad repo does not stop the rest
		return len(u.due) > 0, err
	}
	if u.due = u.due[len(page):]; len(u.due) > 0 {
		return true, nil
	}
	return false, reportStuck(p, u.renewed)
}

// Collect deletes one page of garbage, and reports whether there is more.
func (u *Routine) Collect(ctx context.Context) (more bool, err error) {
	p, wasCollecting := u.p, u.collecting
	u.collecting = false
	for _, kind := range []struct {
		list func(context.Context, time.Time, int) ([]ledger.Retired, error)
		keep time.Duration
	}{{p.Ledger.RetiredIndexes, min(u.keep, keepBusyIndexCopies)}, {p.Ledger.LongestRetired, u.keep}} {
		by := p.Clock().Add(-kind.keep)
		page, err := kind.list(ctx, by, filesPerUpkeep)
		if err != nil {
			return false, err
		}
		if len(page) > 0 && (wasCollecting || page[0].At.Before(by.Add(-min(kind.keep, time.Minute)))) {
			files := make([]string, len(page))
			for i, retired := range page {
				files[i] = retired.Path
			}
			if err := p.Ledger.ForgetFormer(ctx, p.Clock().Add(-u.keep)); err != nil {
				return false, err
			}
			_, collected, err := collectPage(ctx, p, txn.Normal, files, kind.keep)
			if u.collecting = u.collecting || err == nil && collected >= filesPerUpkeep/2; err != nil {
				return false, err
			}
		}
	}
	return u.collecting, nil
}

// ForgetOld drops finished changes and abandoned uploads after a week.
func ForgetOld(ctx context.Context, p *txn.Publisher) error {
	if err := p.Ledger.ForgetChanges(ctx, p.Clock().Add(-7*24*time.Hour)); err != nil {
		return err
	}
	return p.DropAbandonedSpool(ctx)
}
