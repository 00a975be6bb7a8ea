package channel

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Plan says how to refresh. The zero value honours max-age and starts nothing early.
type Plan struct {
	// Revalidate asks the server about every repo that the view reads, whatever its max-age.
	Revalidate bool
	// Expect names the packages that will be asked for, whose requests then start at once.
	Expect []string
	// ClosureIn, if set, also expects their dependencies in this subdir and noarch.
	ClosureIn string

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

	channel *Channel
	plan    Plan
	// known is the top level's trusted state from before the refresh.
	known trust.State
	noZst atomic.Bool
	early early

	laterMu      sync.Mutex
	later        *View
	laterErr     error
	laterStarted time.Time
}

// Refresh verifies the top-level repo and the channel's description.
func (c *Channel) Refresh(ctx context.Context, plan Plan) (*View, error) {
	if err := c.state.Load(); err != nil {
		return nil, err
	}
	v := &View{Now: c.options.Now(), channel: c, plan: plan}
	v.early.init(ctx, c.options.Transport.Concurrency())
	if err := v.refresh(ctx); err != nil {
		v.Close()
		return nil, fmt.Errorf("channel %s: %w", c.URL(), err)
	}
	return v, nil
}

func (v *View) refresh(ctx context.Context) (err error) {
	top := v.newVisit(layout.Top)
	v.known = maps.Clone(top.record.Roles)
	v.noZst.Store(top.held.State.HasZst.Lacks(v.Now))
	if !top.local {
		v.expect()
	}
	if v.Top, err = top.verify(ctx); err != nil {
		return err
	}
	close(v.early.topReady)
	if top.local {
		v.expect()
	}
	return v.describe(ctx)
}

func (v *View) describe(ctx context.Context) error {
	found, err := v.Find(ctx, layout.DescriptionTarget)
	if err != nil {
		return err
	}
	if found.Target == nil {
		return fault.Verification.Errorf("%s does not list %s", found.Name, layout.DescriptionTarget)
	}
	v.Description, err = role.CustomOf[role.Description](found.Target)
	switch d := v.Description; {
	case d.Format > layout.Format:
		return fmt.Errorf("the channel has format %d, and this tufshard reads format %d; upgrade it", d.Format, layout.Format)
	case err != nil:
		return fault.Verification.Errorf("%s refused: %w", layout.DescriptionTarget, err)
	case d.Format != layout.Format || d.ID != v.channel.id:
		return fault.Verification.Errorf("%s refused: it has format %d and the ID %.40q", layout.DescriptionTarget, d.Format, d.ID)
	}
	for _, subdir := range v.Description.Subdirs {
		if err := layout.CheckSubdir(subdir); err != nil {
			return fault.Verification.Errorf("%s refused: %w", layout.DescriptionTarget, err)
		}
	}
	return nil
}

// Close ends the requests that the plan started early. A view whose plan expects
// nothing needs no closing.
func (v *View) Close() { v.early.stop() }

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
	}
	return v.later, v.laterErr
}
