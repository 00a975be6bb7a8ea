package channel

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// maxBinBits allows 65,536 bins.
const maxBinBits = 16

// Bin is a verified bin.
type Bin struct {
	Name string
	*role.Role[role.Targets]
}

// Find looks up a top-level target, in targets.json and then in its bin.
func (v *View) Find(ctx context.Context, target string) (trust.Found, error) {
	return v.Top.Find(ctx, binSource{v}.Fetch, target)
}

// Bins returns every current bin, in order.
func (v *View) Bins(ctx context.Context) ([]Bin, error) {
	d := v.Top.Targets.Signed.Delegations
	if d == nil || d.SuccinctRoles == nil || d.SuccinctRoles.BitLength > maxBinBits {
		return nil, fault.Verification.Errorf("the top-level targets do not delegate to at most %d bins", 1<<maxBinBits)
	}
	names := d.SuccinctRoles.GetRoles()
	bins := make([]Bin, len(names))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(v.channel.options.Transport.Concurrency())
	for i, name := range names {
		group.Go(func() error {
			role, err := v.Top.Delegated(ctx, binSource{v}.Fetch, v.Top.Targets, name)
			bins[i] = Bin{name, role}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return bins, nil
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
			if v.binOf(layout.Package(name)) == bin.Name {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func (v *View) binOf(repo layout.Repo) string {
	if d := v.Top.Targets.Signed.Delegations; d != nil {
		if roles := d.GetRolesForTarget(repo.AnchorTarget()); len(roles) > 0 {
			return roles[0].Name
		}
	}
	return ""
}

// binIsCached reports whether finding a repo's anchor should need no request.
func (v *View) binIsCached(repo layout.Repo) bool {
	bin := v.binOf(repo)
	listed := v.Top.Snapshot.Signed.Meta[bin+".json"]
	return listed != nil && listed.Version == v.known[bin].Version && v.channel.options.CacheDir != ""
}

// binSource prefers a bin's compressed copy.
type binSource struct{ *View }

func (s binSource) Fetch(ctx context.Context, file trust.File, accept func([]byte) error) error {
	if s.channel.options.Offline {
		return fmt.Errorf("%s: %w", file.Role, errOffline)
	}
	var bin []byte
	take := func(body []byte) (err error) {
		if err = accept(body); err == nil {
			bin = body
		}
		return err
	}
	plain := transport.Request{Path: layout.Top.Dir() + "/" + file.Name(), Limit: file.Limit, Inspect: func(body []byte) error {
		return decoding(func() error { return take(body) })
	}}
	packed := transport.Request{Path: layout.Compressed(plain.Path), Limit: file.Limit, Inspect: func(body []byte) error {
		return decoding(func() error {
			unpacked, err := zst.Decompress(body, file.Limit)
			if err != nil {
				return trust.Unreadable(file.Role, body, err)
			}
			return take(unpacked)
		})
	}}
	err := s.channel.sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		plain.Fresh, packed.Fresh = fresh, fresh
		return s.download(ctx, site, packed, plain)
	})
	if err == nil {
		s.channel.content.Keep(sha256.Sum256(bin), bin)
	}
	return err
}

func (s binSource) download(ctx context.Context, site *transport.Site, packed, plain transport.Request) error {
	probing := packed.Fresh || !s.noZst.Load()
	if probing {
		if _, err := site.Get(ctx, packed); !transport.Missing(err) {
			return err
		}
	}
	_, err := site.Get(ctx, plain)
	if err == nil && probing && !s.noZst.Swap(true) {
		state := s.channel.state.Copy(layout.Top).State
		state.HasZst = cache.Probed(false, s.Now)
		s.channel.state.KeepState(layout.Top, state)
	}
	return err
}
