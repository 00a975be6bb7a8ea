package channel

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/reader/prefetch"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Plan says how to refresh. The zero value honours max-age and prefetches nothing.
type Plan struct {
	// Revalidate asks the server about every repo that the view reads, whatever its max-age.
	Revalidate bool
	// Expect names the packages that will be asked for, whose requests then start at once.
	Expect []string
	// ClosureIn, if set, also expects their dependencies in this subdir and noarch.
	ClosureIn string
	// Catalog expects the catalog.
	Catalog bool

	pastCaches bool
}

// View is a channel's top-level repo at one moment, by whose clock all that is
// read through it is judged. It is safe for concurrent use. It keeps its bins
// but not its packages: each call for one reads the cache or the server.
type View struct {
	// Top is the top-level repo. Its Anchor is the shipped root.
	Top         *Repo
	Description role.Description
	// Now is the clock at the refresh.
	Now time.Time

	channel  *Channel
	supplier supplier
	stop     func()

	laterMu      sync.Mutex
	later        *View
	laterErr     error
	laterStarted time.Time
	outdated     atomic.Bool
}

func (c *Channel) newView(ctx context.Context, plan Plan) *View {
	round := &delivery.Round{Channel: &c.places, Now: c.options.Now(), Revalidate: plan.Revalidate, PastCaches: plan.pastCaches}
	ahead := prefetch.New(ctx, round, prefetch.Options{Names: plan.Expect, ClosureIn: plan.ClosureIn, Catalog: plan.Catalog, Concurrency: c.options.Transport.Concurrency()})
	return &View{Now: round.Now, channel: c, supplier: ahead, stop: ahead.Stop}
}

// Close ends the requests that were started ahead of need. A view whose plan expects
// nothing needs no closing.
func (v *View) Close() { v.stop() }

// Concurrency is how many requests may be in flight.
func (v *View) Concurrency() int { return v.channel.options.Transport.Concurrency() }

// Notify passes a message to Options.Notify.
func (v *View) Notify(format string, args ...any) { v.channel.notify(fmt.Sprintf(format, args...)) }

// Owned returns the sorted names whose anchors stand in the offline-signed targets.json.
func (v *View) Owned() []string { return packagesIn(v.Top.Targets) }

// IsOwned reports whether a name is one of Owned.
func (v *View) IsOwned(name string) bool {
	return v.Top.Targets.Signed.Targets[layout.Package(name).AnchorTarget()] != nil
}

func packagesIn(role *role.Role[role.Targets]) (names []string) {
	for target := range role.Signed.Targets {
		if repo, ok := layout.RepoOfAnchor(target); ok && repo != layout.Catalog {
			name, _ := repo.PackageName()
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// era orders views of the top-level repo.
func (v *View) era() [2]int64 { return [2]int64{v.Top.Root.Version, v.Top.Snapshot.Version} }

// refreshedSince returns a view that was requested, past every cache, after a given moment.
func (v *View) refreshedSince(ctx context.Context, moment time.Time) (*View, error) {
	v.laterMu.Lock()
	defer v.laterMu.Unlock()
	if !v.laterStarted.After(moment) {
		started := time.Now()
		later, err := v.channel.Refresh(ctx, Plan{Revalidate: true, pastCaches: true})
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		v.later, v.laterErr, v.laterStarted = later, err, started
		v.outdated.Store(err != nil || later.era() != v.era())
	}
	return v.later, v.laterErr
}

// Outdated reports whether reading through this view has shown that the top level may have moved on.
func (v *View) Outdated() bool { return v.outdated.Load() }

// maxBinBits allows 65,536 bins.
const maxBinBits = 16

// Bin is a verified bin.
type Bin struct {
	Name string
	*role.Role[role.Targets]
}

// Bins returns every current bin, in order.
func (v *View) Bins(ctx context.Context) ([]Bin, error) {
	d := v.Top.Targets.Signed.Delegations
	if d == nil || d.SuccinctRoles == nil || d.SuccinctRoles.BitLength > maxBinBits {
		return nil, fault.Verification.Errorf("the top-level targets do not delegate to at most %d bins", 1<<maxBinBits)
	}
	return parallel.Map(ctx, v.Concurrency(), d.SuccinctRoles.GetRoles(), func(ctx context.Context, name string) (Bin, error) {
		bin, err := v.Top.Delegated(ctx, v.supplier.Bin, v.Top.Targets, name)
		return Bin{name, bin}, inListOfNames(err)
	})
}

// inListOfNames says what a bin is, before an error names one. Nil stays nil.
func inListOfNames(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the channel's list of names: %w", err)
}

// Names returns every package name that has an anchor, sorted.
func (v *View) Names(ctx context.Context) ([]string, error) {
	bins, err := v.Bins(ctx)
	if err != nil {
		return nil, err
	}
	names := v.Owned()
	for _, bin := range bins {
		for _, name := range packagesIn(bin.Role) {
			if v.Top.FirstDelegate(layout.Package(name).AnchorTarget()) == bin.Name {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
