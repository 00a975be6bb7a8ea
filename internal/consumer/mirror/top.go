package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// planTop lays out the top-level repo, its bins and the description.
func (r *run) planTop(ctx context.Context, before *storedRepo) (*change, error) {
	if before != nil {
		// The copy's bins set the floors, and save downloading those that have not changed.
		if err := errors.Join(r.readBins(ctx, before.Repo), r.readBins(ctx, r.view.Top.Repo)); err != nil {
			return nil, err
		}
	}
	bins, err := r.view.Bins(ctx)
	if err != nil {
		return nil, err
	}
	files := map[string][]byte{}
	for _, bin := range bins {
		files[bin.Name] = bin.Raw
	}
	c, err := r.planUpstream(ctx, r.view.Top, before, files)
	if err != nil {
		return nil, err
	}
	if r.names, err = r.view.Names(ctx); err != nil {
		return nil, err
	}
	return c, errors.Join(r.planBins(ctx, c, bins), r.planDescription(ctx, c))
}

// readBins verifies as many of a top-level repo's bins as the copy has.
func (r *run) readBins(ctx context.Context, top *trust.Repo) error {
	var stored []string
	for file, listed := range top.Snapshot.Signed.Meta {
		name := file[:max(0, len(file)-len(".json"))]
		if _, isBin := trust.AuthorityOf(top.Targets.Signed, name); isBin && listed != nil && r.dest.has(layout.Top.Role(name, listed.Version)) {
			stored = append(stored, name)
		}
	}
	return parallel.Each(ctx, workers, stored, func(ctx context.Context, _ int, name string) error {
		if _, err := top.Delegated(ctx, storedFiles{r.dest, layout.Top, nil}.source(), top.Targets, name); err != nil && !isDamage(err) {
			return fmt.Errorf("the channel's list of names: %w", err)
		}
		return nil
	})
}

func (r *run) planBins(ctx context.Context, c *change, bins []channel.Bin) error {
	files, err := parallel.Map(ctx, workers, bins, func(ctx context.Context, bin channel.Bin) (needed []store.File, _ error) {
		path := layout.Top.Role(bin.Name, bin.Version)
		r.noteExpiry(bin.Expires)
		err := errors.Join(r.dest.need(ctx, &needed, path, bin.Raw), r.dest.need(ctx, &needed, layout.Compressed(path), zst.CompressTightly(bin.Raw)))
		return needed, err
	})
	c.content = append(c.content, slices.Concat(files...)...)
	return err
}

func (r *run) planDescription(ctx context.Context, c *change) error {
	found, err := r.view.Find(ctx, layout.DescriptionTarget)
	if err != nil {
		return err
	}
	sum, err := role.SHA256Of(found.Target)
	if err != nil {
		return err
	}
	path, data := layout.Description(sum), []byte(*found.Target.Custom)
	check := func(data []byte) error { return trust.CheckTarget(path, found.Target, data) }
	if check(data) != nil {
		if data, err = r.channel.Sites().Get(ctx, transport.Request{Path: path, Limit: trust.MaxRootSize}, check); err != nil {
			return err
		}
	}
	return r.dest.need(ctx, &c.content, path, data)
}
