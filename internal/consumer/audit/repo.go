package audit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// view is a repo's verified roles, expired or not.
type view struct {
	*trust.Repo
	path layout.Repo
	// roots runs from the anchor, or from the given root, to the newest.
	roots []*role.Role[role.Root]
}

func (v *view) targetsFile() string { return v.path.Role(metadata.TARGETS, v.Targets.Version) }

// readBundle returns nil if the bundle is of no use.
func (l *look) readBundle(ctx context.Context) *bundle.Bundle {
	file, err := l.read(ctx, l.repo.Bundle(), bundle.MaxSize)
	if err == nil {
		var b bundle.Bundle
		if b, err = bundle.Decode(file, bundle.MaxSize); err == nil {
			return &b
		}
	}
	l.failed(l.repo.Bundle(), err)
	return nil
}

// readRoles verifies the loose files and the bundle, each filling the other's
// gaps. It returns the newer of the two, or nil if neither verifies.
func (l *look) readRoles(ctx context.Context, first []byte, b *bundle.Bundle, fresh bool) *view {
	source := &looseSource{look: l, bundle: b, fresh: fresh}
	loose, err := trust.Refresh(ctx, source, l.trustFrom(first))
	if err != nil && !errors.Is(err, errRecorded) {
		l.signedWrongly(l.repo.Dir(), "%v", err)
	}
	if !source.asked {
		return nil
	}
	v := &view{Repo: loose, path: l.repo}
	if v.roots = chainOf(loose, append([][]byte{first}, source.roots...)); b != nil {
		l.checkBundle(ctx, v, b)
	}
	if v.Repo == nil {
		return nil
	}
	return v
}

// trustFrom leaves the clock at zero: expiry is reported apart, and stops nothing.
func (l *look) trustFrom(root []byte) trust.Config {
	return trust.Config{Name: l.repo.Name(l.channelID), Root: root}
}

// chainOf decodes roots that have been verified.
func chainOf(repo *trust.Repo, files [][]byte) (roots []*role.Role[role.Root]) {
	for _, file := range files {
		if repo != nil && bytes.Equal(file, repo.Root.Raw) {
			roots = append(roots, repo.Root)
		} else if root, err := role.Decode[role.Root](file); err == nil {
			roots = append(roots, root)
		}
	}
	return roots
}

var errRecorded = errors.New("the failure is among the findings")

// looseSource offers loose files. It records each that fails, and then offers the bundle's copy.
type looseSource struct {
	*look
	bundle *bundle.Bundle
	// fresh asks for the timestamp past any cache.
	fresh bool
	// asked is set once the first root has been found valid.
	asked bool
	roots [][]byte
}

func (s *looseSource) Kept(string, [32]byte) []byte { return nil }

func (s *looseSource) Fetch(ctx context.Context, file trust.File, accept func([]byte) error) error {
	s.asked = true
	path := s.repo.Dir() + "/" + file.Name()
	raw, err := s.get(ctx, transport.Request{Path: path, Limit: file.Limit, Fresh: s.fresh && file.Role == metadata.TIMESTAMP})
	if err == nil {
		err = accept(raw)
	}
	if file.Role == metadata.ROOT {
		return s.nextRoot(path, raw, err, accept)
	}
	if err == nil {
		return nil
	}
	s.failed(path, err)
	if s.bundle != nil && accept(bundled(s.bundle, file.Role)) == nil {
		return nil
	}
	return errRecorded
}

func (s *looseSource) nextRoot(path string, raw []byte, err error, accept func([]byte) error) error {
	if err == nil {
		s.roots = append(s.roots, raw)
		return nil
	}
	// Most bundles hold just the root that is trusted already.
	if s.bundle != nil && len(s.bundle.Roots) > 1 {
		if i := slices.IndexFunc(s.bundle.Roots[1:], func(root []byte) bool { return accept(root) == nil }); i >= 0 {
			s.failed(path, err)
			s.roots = append(s.roots, s.bundle.Roots[1+i])
			return nil
		}
	}
	if raw != nil {
		s.damage(Stray, path, reindexOf(s.repo), "it does not continue the chain of roots, and stops every stock TUF client: %v", err)
	} else if !transport.Missing(err) {
		s.failed(path, err)
	}
	return trust.ErrNoNewerRoot
}

func bundled(b *bundle.Bundle, role string) []byte {
	return map[string][]byte{metadata.TIMESTAMP: b.Timestamp, metadata.SNAPSHOT: b.Snapshot, metadata.TARGETS: b.Targets}[role]
}

// signs checks a root against the root keys of another, or its own.
func signs(by, root *role.Role[role.Root]) error {
	return root.Verify(role.AuthorityOf(by.Signed, metadata.ROOT))
}

// readRoot returns a loose root that is valid in itself.
func (l *look) readRoot(ctx context.Context, version int64) (*role.Role[role.Root], error) {
	raw, err := l.read(ctx, l.repo.Role(metadata.ROOT, version), trust.MaxRootSize)
	if err != nil {
		return nil, err
	}
	root, err := role.Decode[role.Root](raw)
	if err != nil {
		return nil, err
	}
	if root.Version != version || root.Repo != l.repo.Name(l.channelID) {
		return nil, fmt.Errorf("it is version %d of %.150q", root.Version, root.Repo)
	}
	return root, signs(root, root)
}
