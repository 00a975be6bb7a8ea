package audit

import (
	"context"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const (
	// maxHistory limits the versions of a targets role that are searched, in each direction.
	maxHistory = 1024
	// longestLag is how far an unsigned file may trail a publisher that is at work.
	longestLag = time.Hour
)

// search is the outcome of going through a repo's versions of its targets.
type search struct {
	found bool
	// later is set if the match was in a version after the current one.
	later bool
	// complete is set if no version was out of reach.
	complete bool
	// err is set if the channel did not answer.
	err error
}

// searchHistory offers match the current targets, then any later ones, then
// the earlier ones that gc has left. Only the chain's keys can vouch for them,
// so revoked ones cannot.
func (a *auditor) searchHistory(ctx context.Context, v *verifiedRepo, match func(*role.Targets) bool) search {
	if match(v.Targets.Signed) {
		return search{found: true}
	}
	var version int64
	for _, step := range []int64{1, -1} {
		version = v.Targets.Version + step
		for n := 0; n < maxHistory && version > 0; n, version = n+1, version+step {
			raw, err := a.read(ctx, v.path.Role(metadata.TARGETS, version), trust.MaxRoleSize)
			if unanswered(err) {
				return search{err: err}
			}
			targets := v.vouchedFor(raw, version)
			if targets == nil {
				break
			}
			if match(targets) {
				return search{found: true, later: step > 0}
			}
		}
	}
	return search{complete: version == 0}
}

func (v *verifiedRepo) vouchedFor(raw []byte, version int64) *role.Targets {
	decoded, err := role.Decode[role.Targets](raw)
	if err != nil || decoded.Version != version || decoded.Repo != v.Targets.Repo {
		return nil
	}
	for _, root := range slices.Backward(v.roots) {
		if decoded.Verify(role.AuthorityOf(root.Signed, metadata.TARGETS)) == nil {
			return decoded.Signed
		}
	}
	return nil
}

// checkLaterFiles looks past the timestamp, which anyone can put back. A publisher finishes the
// writes of one version before it begins the next, so it explains one later version and no more.
func (in *inspector) checkLaterFiles(ctx context.Context, v *verifiedRepo) {
	later := int64(0)
	for ; later < 2; later++ {
		version := v.Targets.Version + later + 1
		if raw, _ := in.read(ctx, v.path.Role(metadata.TARGETS, version), trust.MaxRoleSize); v.vouchedFor(raw, version) == nil {
			break
		}
	}
	if v.path == layout.Top && later < 2 { // its bins change without its targets
		raw, _ := in.read(ctx, v.path.Role(metadata.SNAPSHOT, v.Snapshot.Version+2), trust.MaxRoleSize)
		if s, err := role.Decode[role.Snapshot](raw); err == nil && s.Repo == v.Snapshot.Repo && s.Version > v.Snapshot.Version+1 &&
			s.Verify(role.AuthorityOf(v.Root.Signed, metadata.SNAPSHOT)) == nil {
			later = 2
		}
	}
	if v.path == layout.Catalog && later < 2 && in.hasTargetsPastAGap(ctx, v) {
		later = 2
	}
	switch later {
	case 2:
		in.setBack(v.path, in.catalog.newest(), "the tree has signed files that are two or more versions later")
	case 1:
		in.Hint(finding.Behind, v.path.Timestamp(), finding.Renew, "it does not name targets %d yet, as when a publisher was stopped", v.Targets.Version+1)
	}
}

// hasTargetsPastAGap looks beyond versions that gc has taken, or that recover has left out.
func (in *inspector) hasTargetsPastAGap(ctx context.Context, v *verifiedRepo) bool {
	return slices.ContainsFunc([]int64{2, 3, 4, 5, layout.VersionMargin, layout.VersionMargin + 1, layout.VersionMargin + 2, layout.VersionMargin + 3}, func(ahead int64) bool {
		raw, _ := in.read(ctx, v.path.Role(metadata.TARGETS, v.Targets.Version+ahead), trust.MaxRoleSize)
		return v.vouchedFor(raw, v.Targets.Version+ahead) != nil
	})
}

// setBack reports a repo that shows an older state than publishing can explain. since is when the later one began.
func (in *inspector) setBack(repo layout.Repo, since time.Time, evidence string) {
	f := finding.Finding{Severity: finding.Damage, Kind: finding.WentBack, Package: finding.PackageOf(repo), File: repo.Timestamp(),
		Repair: finding.ReindexOf(repo), Message: "it was set back, so clients get an earlier state: " + evidence}
	if in.mayLag(since) {
		f.Severity, f.Kind, f.Message = finding.Hint, finding.Behind, "it is behind, as its max-age allows: "+evidence
	}
	in.Add(f)
}

// newest is when the catalog last changed an index.
func (c *catalog) newest() (last time.Time) {
	for subdir := range c.subdirs {
		if at := createdAt(c.Targets.Signed, subdir); at.After(last) {
			last = at
		}
	}
	return last
}

// sumOf returns the hash of a target, or zero.
func sumOf(targets *role.Targets, name string) (sum [32]byte) {
	if target := targets.Targets[name]; target != nil {
		sum, _ = role.SHA256Of(target)
	}
	return sum
}

// createdAt returns the time of a subdir's index in a version of the catalog, or zero.
func createdAt(targets *role.Targets, subdir string) time.Time {
	at, _ := time.Parse(time.RFC3339, indexCustom(targets, subdir).CreatedAt)
	return at
}

func indexCustom(targets *role.Targets, subdir string) (custom role.IndexCustom) {
	if target := targets.Targets[layout.Index(subdir)]; target != nil {
		custom, _ = role.CustomOf[role.IndexCustom](target)
	}
	return custom
}

// isRecent reports whether a publisher at work may still be writing what follows from an index of this time.
func (a *auditor) isRecent(created time.Time) bool {
	return min(time.Since(created), a.At.Sub(created)) < longestLag
}
