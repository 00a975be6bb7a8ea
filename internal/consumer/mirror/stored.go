package mirror

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"sync"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// held is a repo as the copy has it, verified but perhaps expired.
type held struct {
	*trust.Repo
	// anchor is nil for the top level. bundle is nil if only the loose files verified.
	anchor, bundle []byte

	mu   sync.Mutex
	seen trust.State
}

func (h *held) remember(role string, seen trust.Seen) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.seen[role] = seen
}

var errNotHeld = fault.Unavailable.Errorf("the copy lacks it")

// isDamage tells a bad or absent file from a store that cannot be read. Only the
// first may be overwritten: the second could be hiding something newer.
func isDamage(err error) bool {
	return errors.Is(err, fault.Verification) || errors.Is(err, errNotHeld)
}

// readHeld verifies the copy of a repo from its anchor, which upstream's top level
// gives. It returns nil if there is none that verifies.
func (r *run) readHeld(ctx context.Context, path layout.Repo, listed *metadata.TargetFiles) (*held, error) {
	var file []byte
	var err error
	if path == layout.Top || r.dest.has(path.Bundle()) || r.dest.has(path.Timestamp()) {
		file, err = r.dest.read(ctx, path.Bundle(), bundle.MaxSize)
	}
	r.dest.expect(path, file)
	if err != nil || file == nil && !r.dest.has(path.Timestamp()) {
		return nil, err
	}
	if roles, err := bundle.Decode(file, trust.MaxRoleSize); err == nil {
		h, err := r.verifyHeld(ctx, storedFiles{r.dest, path, &roles}, listed)
		if err == nil {
			h.bundle = file
		}
		if !isDamage(err) {
			return h, err
		}
	}
	h, err := r.verifyHeld(ctx, storedFiles{r.dest, path, nil}, listed)
	if isDamage(err) {
		return nil, nil
	}
	return h, err
}

func (r *run) verifyHeld(ctx context.Context, source storedFiles, listed *metadata.TargetFiles) (_ *held, err error) {
	h, start := &held{seen: trust.State{}}, r.Channel.Root
	if listed != nil {
		if h.anchor, err = source.anchor(ctx, listed); err != nil {
			return nil, err
		}
		start = h.anchor
	}
	// With no clock, nothing has expired: an expired copy still forbids older ones.
	h.Repo, err = trust.Refresh(ctx, source.source(), trust.Config{Name: source.path.Name(r.channel.ID()), Root: start, Remember: h.remember})
	if err != nil {
		return nil, err
	}
	return h, nil
}

// heldUnder returns the copy's roles if upstream's newest root still accepts them.
// A moved anchor is no reason to go back while the keys of those roles stand.
func (r *run) heldUnder(ctx context.Context, upstream *channel.Repo) (*held, error) {
	if !r.dest.has(upstream.Path.Bundle()) {
		return nil, nil
	}
	file, err := r.dest.read(ctx, upstream.Path.Bundle(), bundle.MaxSize)
	roles, _ := bundle.Decode(file, trust.MaxRoleSize)
	h := &held{seen: trust.State{}}
	source := trust.RolesIn(&roles)
	h.Repo, _ = trust.Refresh(ctx, source, trust.Config{Name: upstream.Root.Repo, Root: upstream.Root.Raw, Remember: h.remember})
	if h.Repo == nil {
		return nil, err
	}
	return h, nil
}

// storedFiles is a trust.Source on the copy: a bundle if given, and the loose files.
type storedFiles struct {
	dest  *destination
	path  layout.Repo
	roles *bundle.Bundle
}

func (s storedFiles) source() trust.Source {
	loose := func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		raw, err := s.dest.read(ctx, s.path.Dir()+"/"+file.Name(), file.Limit)
		if err != nil || raw == nil {
			return cmp.Or(err, errNotHeld)
		}
		return accept(raw)
	}
	if s.roles != nil {
		return trust.BundleFirst(s.roles, loose)
	}
	return trust.LooseOnly(loose, func(err error) bool { return errors.Is(err, errNotHeld) })
}

func (s storedFiles) anchor(ctx context.Context, listed *metadata.TargetFiles) ([]byte, error) {
	sum, err := role.SHA256Of(listed)
	if err != nil {
		return nil, errNotHeld
	}
	var raw []byte
	if s.roles != nil {
		raw = s.roles.Roots[0]
	} else if raw, err = s.dest.read(ctx, s.path.Anchor(sum), trust.MaxRootSize); err != nil {
		return nil, err
	}
	if sha256.Sum256(raw) != sum {
		return nil, errNotHeld
	}
	return raw, nil
}
