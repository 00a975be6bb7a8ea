package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// topRepo is the top-level repo, with what its bins say.
type topRepo struct {
	summary
	// verifiedRepo is nil if the chain broke.
	*verifiedRepo
	// bins holds those that verified.
	bins        map[string]*bin
	anchors     map[layout.Repo]anchor
	description *role.Description
	// readings counts how often the repo has been read.
	readings int
}

func (a *auditor) readTop(ctx context.Context) error {
	in, previous := a.inspect(layout.Top), a.top
	top := &topRepo{bins: map[string]*bin{}, anchors: map[layout.Repo]anchor{}, readings: previous.readings + 1}
	// A cache may serve a timestamp that is older than the catalog. A later pass
	// goes round it, unless the cache's copy is itself under suspicion.
	fresh := top.readings > 2 && !slices.ContainsFunc(previous.findings, func(f finding.Finding) bool {
		return f.File == layout.Top.Timestamp() && f.Severity != finding.Hint
	})
	b := in.readBundle(ctx)
	if b == nil && previous.readings == 0 {
		if err := a.checkReachable(ctx); err != nil {
			return err
		}
	}
	top.verifiedRepo = in.readRoles(ctx, a.Root, b, fresh)
	if top.verifiedRepo == nil {
		if err := a.checkSameChannel(ctx); err != nil {
			return err
		}
	}
	first := int64(1)
	if top.verifiedRepo != nil {
		in.checkLaterFiles(ctx, top.verifiedRepo)
		in.readBins(ctx, top, previous)
	}
	if top.description != nil && top.description.FirstRoot > 1 {
		first = top.description.FirstRoot
		in.unchecked(layout.Top.Role(metadata.ROOT, first), "clients with an older root cannot follow: it begins a new chain, as after --break-chain")
	}
	in.checkOlderRoots(ctx, first)
	top.summary, a.top = in.summarize(top.verifiedRepo), top
	if d := top.description; d != nil && d.Format != layout.Format {
		return fmt.Errorf("the channel has format %d, and this tufshard knows format %d; upgrade tufshard", d.Format, layout.Format)
	}
	return nil
}

// checkReachable tells a channel that has lost files from a place where there is none.
func (a *auditor) checkReachable(ctx context.Context) error {
	var first error
	for _, path := range []string{layout.Top.Timestamp(), layout.Top.Bundle(), layout.Top.Role(metadata.ROOT, a.root.Version)} {
		_, err := a.read(ctx, path, trust.MaxRoleSize)
		if !errors.Is(err, fault.Unavailable) {
			return nil
		}
		first = cmp.Or(first, err)
	}
	if transport.Missing(first) && !errors.Is(first, transport.ErrWebPage) {
		return fmt.Errorf("%w; check that this is the channel's URL or folder", first)
	}
	return first
}

// checkSameChannel tells a channel whose top level is damaged from one that the given root is not for.
func (a *auditor) checkSameChannel(ctx context.Context) error {
	raw, _ := a.read(ctx, layout.Top.Role(metadata.ROOT, 1), trust.MaxRootSize)
	if first, _, _ := trust.ParseShipped(raw); first != nil {
		if err := trust.OtherChannel(first.Repo, a.root.Repo); err != nil {
			return fault.Verification.Errorf("%s: %w", a.site, err)
		}
	}
	return nil
}

// checkOlderRoots walks down from the given root, for the clients that were shipped an
// older one. Where the ancestry ends early, it says why and goes on below.
func (in *inspector) checkOlderRoots(ctx context.Context, first int64) {
	older := func(ctx context.Context, file trust.File, accept func([]byte) error) error {
		if raw, err := in.read(ctx, in.pathOf(file), file.Limit); err != nil || accept(raw) != nil {
			return trust.ErrEndOfChain
		}
		return nil
	}
	var next *trust.Root
	for version := in.root.Version; version > max(first-1, in.root.Version-trust.MaxNewRoots); version-- {
		root, err := in.readRoot(ctx, version)
		switch {
		case err != nil:
		case version == in.root.Version && root.Digest() != in.root.Digest():
			err = errors.New("it is not the given root, which has this version")
		case next != nil && breaksChain(root, next):
			in.Hint(finding.Unchecked, in.Repo.Role(metadata.ROOT, version), "",
				"clients with this root or an older one cannot follow: root %d begins a new chain, as after --break-chain", next.Version)
		case next != nil && trust.Signs(root, next) != nil:
			err = fmt.Errorf("its keys have not signed root %d", next.Version)
		}
		if next = nil; err != nil {
			in.failed(in.Repo.Role(metadata.ROOT, version), err)
		} else if chain, err := trust.Ancestry(ctx, older, root); err == nil {
			next, version = chain[0], chain[0].Version
		}
	}
}

// breaksChain reports whether too few of a root's keys even claim to have signed the next.
func breaksChain(root, next *role.Role[role.Root]) bool {
	authority, claimed := role.AuthorityOf(root.Signed, metadata.ROOT), 0
	for _, signature := range next.Signatures {
		if slices.Contains(authority.KeyIDs, signature.KeyID) {
			claimed++
		}
	}
	return claimed < authority.Threshold
}

func (t *topRepo) binFor(target string) string {
	if t.verifiedRepo == nil || t.succinct() == nil {
		return ""
	}
	return t.succinct().GetRolesForTarget(target)[0].Name
}

// Lacks reports whether a verified bin proves that there is no such repo.
func (t *topRepo) Lacks(repo layout.Repo) bool {
	_, listed := t.anchors[repo]
	return !listed && t.bins[t.binFor(repo.AnchorTarget())] != nil
}

// BinFile names the bin that holds, or should hold, a target.
func (t *topRepo) BinFile(target string) string {
	if b := t.bins[t.binFor(target)]; b != nil {
		return b.file()
	}
	return layout.Top.Dir()
}
