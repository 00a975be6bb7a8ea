package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// verifiedRepo is a repo's roles, expired or not.
type verifiedRepo struct {
	*trust.Repo
	path layout.Repo
	// roots runs from the anchor, or from the given root, to the newest.
	roots []*role.Role[role.Root]
}

func (v *verifiedRepo) targetsFile() string { return v.path.Role(metadata.TARGETS, v.Targets.Version) }

// readBundle returns nil if the bundle is of no use.
func (in *inspector) readBundle(ctx context.Context) *bundle.Bundle {
	file, err := in.read(ctx, in.Repo.Bundle(), bundle.MaxSize)
	if err == nil {
		var b bundle.Bundle
		if b, err = bundle.Decode(file, bundle.MaxSize); err == nil {
			return &b
		}
	}
	in.failed(in.Repo.Bundle(), err)
	return nil
}

var errRecorded = errors.New("the failure is among the findings")

// readRoles verifies the loose files and the bundle, each filling the other's gaps. It returns
// the newer of the two, or nil if neither verifies. fresh asks for the timestamp past any cache.
func (in *inspector) readRoles(ctx context.Context, first []byte, b *bundle.Bundle, fresh bool) *verifiedRepo {
	var served []byte // the loose file that was asked for last
	loose := func(ctx context.Context, file trust.File, accept func([]byte) error) (err error) {
		served, err = in.get(ctx, transport.Request{Path: in.pathOf(file), Limit: file.Limit, Fresh: fresh && file.Role == metadata.TIMESTAMP})
		if err != nil {
			return err
		}
		return accept(served)
	}
	source := trust.LooseFirst(loose, b, func(file trust.File, failure error, replaced bool) error {
		return in.judgeLoose(file, failure, served != nil, replaced)
	})
	var roots [][]byte // none if the first is refused
	config := in.trustFrom(first)
	config.Remember = func(name string, seen trust.Seen) {
		if name == metadata.ROOT {
			roots = append(roots, seen.File)
		}
	}
	verified, err := trust.Refresh(ctx, source, config)
	if err != nil && !errors.Is(err, errRecorded) {
		in.signedWrongly(in.Repo.Dir(), "%v", err)
	}
	if roots == nil {
		return nil
	}
	roots[0] = first // Remember is not given the file that trust starts from
	v := &verifiedRepo{Repo: verified, path: in.Repo, roots: chainOf(verified, roots)}
	if b != nil {
		in.checkBundle(ctx, v, b)
	}
	if v.Repo == nil {
		return nil
	}
	return v
}

func (in *inspector) pathOf(file trust.File) string { return in.Repo.Dir() + "/" + file.Name() }

// judgeLoose records a loose file that failed. Only the root after the newest may be missing.
func (in *inspector) judgeLoose(file trust.File, failure error, served, replaced bool) error {
	switch path := in.pathOf(file); {
	case replaced:
		in.failed(path, failure)
		return nil
	case file.Role != metadata.ROOT:
		in.failed(path, failure)
		return errRecorded
	case served:
		in.Damage(finding.Stray, path, finding.ReindexOf(in.Repo), "it does not continue the chain of roots, and stops every stock TUF client: %v", failure)
	case !transport.Missing(failure):
		in.failed(path, failure)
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
func (in *inspector) trustFrom(root []byte) trust.Config {
	return trust.Config{Name: in.Repo.Name(in.channelID), Root: root}
}

// readRoot returns a loose root that is valid in itself.
func (in *inspector) readRoot(ctx context.Context, version int64) (*role.Role[role.Root], error) {
	raw, err := in.read(ctx, in.Repo.Role(metadata.ROOT, version), trust.MaxRootSize)
	if err != nil {
		return nil, err
	}
	root, err := role.Decode[role.Root](raw)
	if err != nil {
		return nil, err
	}
	if root.Version != version || root.Repo != in.Repo.Name(in.channelID) {
		return nil, fmt.Errorf("it is version %d of %.150q", root.Version, root.Repo)
	}
	return root, trust.Signs(root, root)
}

// anchor is a sub-repo's entry in the top-level repo.
type anchor struct {
	sum    [32]byte
	length int64
	owned  bool
	// newest is the hash of the root at which new clients start, or empty.
	newest string
}

// readSubrepo verifies a package's or the catalog's roles. It returns nil if there is no way to its targets.
func (in *inspector) readSubrepo(ctx context.Context, an anchor) *verifiedRepo {
	in.owned = an.owned
	b := in.readBundle(ctx)
	first := in.fetch(ctx, blob{in.Repo.Anchor(an.sum), an.sum, an.length}, finding.ReindexOf(in.Repo))
	if first == nil && b != nil {
		if i := slices.IndexFunc(b.Roots, func(root []byte) bool { return sha256.Sum256(root) == an.sum }); i >= 0 {
			first = b.Roots[i]
		}
	}
	if first == nil {
		return nil
	}
	v := in.readRoles(ctx, first, b, false)
	if v != nil {
		in.checkAnchorCopy(ctx, v)
		in.checkVouchedRoot(v, an)
	}
	return v
}

// checkVouchedRoot gives only a hint: an honest copy may lack that root, and its new clients then follow
// the chain. In a bundle, a root outside the chain is damage already.
func (in *inspector) checkVouchedRoot(v *verifiedRepo, an anchor) {
	isVouched := func(root *trust.Root) bool { return digest.Hex(root.Raw) == an.newest }
	explainsAGap := func(f finding.Finding) bool { return f.Severity != finding.Hint }
	if an.newest != "" && !an.owned && !slices.ContainsFunc(in.Findings, explainsAGap) && !slices.ContainsFunc(v.roots, isVouched) {
		in.behind(in.Repo.Dir(), "new clients are to start at the root %.12q, which is not in the chain from the anchor; "+
			"either this copy lacks that root, or someone else has signed with the registrar's key", an.newest)
	}
}

// checkAnchorCopy checks the anchor under its version's name, where it belongs
// unless the root before it could not sign it.
func (in *inspector) checkAnchorCopy(ctx context.Context, v *verifiedRepo) {
	first := v.roots[0]
	path := in.Repo.Role(metadata.ROOT, first.Version)
	raw, err := in.read(ctx, path, trust.MaxRootSize)
	if transport.Missing(err) && first.Version > 1 {
		if before, err := in.readRoot(ctx, first.Version-1); err != nil || trust.Signs(before, first) != nil {
			return
		}
	}
	if err != nil {
		in.failed(path, err)
	} else if !bytes.Equal(raw, first.Raw) {
		in.Damage(finding.Altered, path, finding.ReindexOf(in.Repo), "it is not the anchor, which has this version")
	}
}
