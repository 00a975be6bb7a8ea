package audit

import (
	"fmt"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// summary is the little that is kept of a repo once it has been checked.
type summary struct {
	path     layout.Repo
	findings []Finding
	// verified is false if the chain broke before the targets.
	verified, owned bool
	// roles are in the order of roleNames.
	roles [4]stamp
	keys  []keyUse
}

var roleNames = [4]string{metadata.ROOT, metadata.TIMESTAMP, metadata.SNAPSHOT, metadata.TARGETS}

type stamp struct{ version, expires int64 }

func (v *view) headers() [4]role.Header {
	return [4]role.Header{v.Root.Header, v.Timestamp.Header, v.Snapshot.Header, v.Targets.Header}
}

// summarise makes the checks that all repos share, and ends the look. v may be nil.
func (l *look) summarise(v *view) summary {
	s := summary{path: l.repo, verified: v != nil, owned: l.owned}
	if v != nil {
		for i, header := range v.headers() {
			s.roles[i] = stamp{header.Version, header.Expires.Unix()}
			l.checkExpiry(roleNames[i], header)
		}
		s.keys = l.checkKeys(v)
	}
	s.findings = l.findings
	return s
}

func (l *look) checkExpiry(role string, header role.Header) {
	if !l.At.After(header.Expires) {
		return
	}
	repair := renew
	if signedByHand := role == metadata.ROOT || role == metadata.TARGETS; signedByHand && l.owned {
		repair = ownerSign
	} else if signedByHand && l.repo == layout.Top {
		repair = extend
	}
	l.add(Finding{Severity: Expiry, Kind: Expired, File: roleFile(l.repo, role, header.Version), Repair: repair, doubt: firm,
		Message: fmt.Sprintf("%s version %d expired at %s", role, header.Version, utc(header.Expires))})
}

func roleFile(repo layout.Repo, role string, version int64) string {
	if role == metadata.TIMESTAMP {
		return repo.Timestamp()
	}
	return repo.Role(role, version)
}

func utc(t time.Time) string { return t.UTC().Format(time.RFC3339) }
