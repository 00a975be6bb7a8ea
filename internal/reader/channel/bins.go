package channel

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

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
		return Bin{name, bin}, err
	})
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
