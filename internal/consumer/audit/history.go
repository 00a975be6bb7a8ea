package audit

import (
	"context"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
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
				return search{found: true}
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

// sumOf returns the hash of a target, or zero.
func sumOf(targets *role.Targets, name string) (sum [32]byte) {
	if target := targets.Targets[name]; target != nil {
		sum, _ = role.SHA256Of(target)
	}
	return sum
}

// createdAt returns the time of a subdir's index in a version of the catalog, or zero.
func createdAt(targets *role.Targets, subdir string) (at time.Time) {
	if target := targets.Targets[layout.Index(subdir)]; target != nil {
		custom, _ := role.CustomOf[role.IndexCustom](target)
		at, _ = time.Parse(time.RFC3339, custom.CreatedAt)
	}
	return at
}

// isRecent reports whether a publisher at work may still be writing what follows from an index of this time.
func (a *auditor) isRecent(created time.Time) bool {
	return min(time.Since(created), a.At.Sub(created)) < longestLag
}
