package audit

import (
	"bytes"
	"context"
	"errors"
	"fmt"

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

var errRecorded = errors.New("the failure is among the findings")

// readRoles verifies the loose files and the bundle, each filling the other's gaps. It returns
// the newer of the two, or nil if neither verifies. fresh asks for the timestamp past any cache.
func (l *look) readRoles(ctx context.Context, first []byte, b *bundle.Bundle, fresh bool) *view {
	var served []byte // the loose file that was asked for last
	loose := func(ctx context.Context, file trust.File, accept func([]byte) error) (err error) {
		served, err = l.get(ctx, transport.Request{Path: l.pathOf(file), Limit: file.Limit, Fresh: fresh && file.Role == metadata.TIMESTAMP})
		if err != nil {
			return err
		}
		return accept(served)
	}
	source := trust.LooseFirst(loose, b, func(file trust.File, failure error, replaced bool) error {
		return l.judgeLoose(file, failure, served != nil, replaced)
	})
	var roots [][]byte
	config := l.trustFrom(first)
	config.Remember = func(name string, seen trust.Seen) {
		if name == metadata.ROOT && seen.File == nil {
			roots = append(roots, first)
		} else if name == metadata.ROOT {
			roots = append(roots, seen.File)
		}
	}
	verified, err := trust.Refresh(ctx, source, config)
	if err != nil && !errors.Is(err, errRecorded) {
		l.signedWrongly(l.repo.Dir(), "%v", err)
	}
	if roots == nil {
		return nil
	}
	v := &view{Repo: verified, path: l.repo, roots: chainOf(verified, roots)}
	if b != nil {
		l.checkBundle(ctx, v, b)
	}
	if v.Repo == nil {
		return nil
	}
	return v
}

func (l *look) pathOf(file trust.File) string { return l.repo.Dir() + "/" + file.Name() }

// judgeLoose records a loose file that failed. Only the root after the newest may be missing.
func (l *look) judgeLoose(file trust.File, failure error, served, replaced bool) error {
	switch path := l.pathOf(file); {
	case replaced:
		l.failed(path, failure)
		return nil
	case file.Role != metadata.ROOT:
		l.failed(path, failure)
		return errRecorded
	case served:
		l.damage(Stray, path, reindexOf(l.repo), "it does not continue the chain of roots, and stops every stock TUF client: %v", failure)
	case !transport.Missing(failure):
		l.failed(path, failure)
	}
	return trust.ErrEndOfChain
}

// chainOf decodes roots that have been verified.
func chainOf(repo *trust.Repo, files [][]byte) (roots []*trust.Root) {
	for _, file := range files {
		if repo != nil && bytes.Equal(file, repo.Root.Raw) {
			roots = append(roots, repo.Root)
		} else if root, err := role.Decode[role.Root](file); err == nil {
			roots = append(roots, root)
		}
	}
	return roots
}

// trustFrom leaves the clock at zero: expiry is reported apart, and stops nothing.
func (l *look) trustFrom(root []byte) trust.Config {
	return trust.Config{Name: l.repo.Name(l.channelID), Root: root}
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
	return root, trust.Signs(root, root)
}
