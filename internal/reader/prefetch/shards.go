package prefetch

import (
	"context"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// askAhead asks for a package's roles, and then for the shards that they name. So those
// travel while the signatures are checked.
func (r *Round) askAhead(ctx context.Context, errand *delivery.Errand) {
	for path, target := range r.shardsIn(errand.AskAhead(ctx)) {
		sum, err := role.SHA256Of(target)
		if err != nil {
			continue
		}
		file := delivery.Target(path, sum, target.Length)
		r.mu.Lock()
		if _, known := r.parcels[file]; !known && len(r.parcels) < 2*maxExpected && r.ctx.Err() == nil {
			parcel := r.Parcel(file)
			r.parcels[file] = parcel
			r.inTurn(func() { parcel.AskAhead(r.ctx) })
		}
		r.mu.Unlock()
	}
}

// Hashed offers a file, for which it may have asked already.
func (r *Round) Hashed(ctx context.Context, file delivery.Hashed, accept func([]byte) (final bool, err error)) error {
	r.mu.Lock()
	parcel := r.parcels[file]
	if r.options.ClosureIn != "" {
		r.parcels[file] = nil
	}
	r.mu.Unlock()
	if parcel != nil {
		return parcel.Deliver(ctx, accept)
	}
	return r.Round.Hashed(ctx, file, accept)
}

// shardsIn returns, by path, the closure's shards that an unverified targets role lists.
func (r *Round) shardsIn(file []byte) map[string]*metadata.TargetFiles {
	if file == nil || r.options.ClosureIn == "" {
		return nil
	}
	targets, err := role.Decode[role.Targets](file)
	if err != nil {
		return nil
	}
	shards := map[string]*metadata.TargetFiles{}
	for _, path := range []string{layout.ShardTarget(r.options.ClosureIn), layout.ShardTarget(layout.Noarch)} {
		if target := targets.Signed.Targets[path]; target != nil {
			shards[path] = target
		}
	}
	return shards
}
