package audit

import (
	"fmt"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/keycheck"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// summary is the little that is kept of a repo once it has been checked.
type summary struct {
	path     layout.Repo
	findings []finding.Finding
	// verified is false if the chain broke before the targets.
	verified, owned bool
	// expires has Unix times, in the order of roleNames.
	expires [4]int64
	keys    keycheck.Keys
}

var roleNames = [4]string{metadata.ROOT, metadata.TIMESTAMP, metadata.SNAPSHOT, metadata.TARGETS}

func (v *verifiedRepo) headers() [4]role.Header {
	return [4]role.Header{v.Root.Header, v.Timestamp.Header, v.Snapshot.Header, v.Targets.Header}
}

// summarize makes the checks that all repos share, and ends the inspection. v may be nil.
func (in *inspector) summarize(v *verifiedRepo) summary {
	s := summary{path: in.Repo, verified: v != nil, owned: in.owned}
	if v != nil {
		for i, header := range v.headers() {
			s.expires[i] = header.Expires.Unix()
			in.checkExpiry(roleNames[i], header)
		}
		s.keys = keycheck.Repo(&in.Log, v.roots, v.Repo, in.owned)
	}
	s.findings = in.Findings
	return s
}

func (in *inspector) checkExpiry(role string, header role.Header) {
	if !in.At.After(header.Expires) {
		return
	}
	repair := finding.Renew
	if signedByHand := role == metadata.ROOT || role == metadata.TARGETS; signedByHand && in.owned {
		repair = finding.OwnerSign
	} else if signedByHand && in.Repo == layout.Top {
		repair = finding.Extend
	}
	in.Add(finding.Finding{Severity: finding.Expiry, Kind: finding.Expired, File: finding.RoleFile(in.Repo, role, header.Version), Repair: repair, Doubt: finding.Firm,
		Message: fmt.Sprintf("%s version %d expired at %s", role, header.Version, utc(header.Expires))})
}

func utc(t time.Time) string { return t.UTC().Format(time.RFC3339) }
