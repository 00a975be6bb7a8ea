package audit

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Report is the outcome of an audit.
type Report struct {
	// Channel has no credentials.
	Channel   string    `json:"channel"`
	ChannelID string    `json:"channel_id"`
	At        time.Time `json:"at"`
	// Since is the time of the saved audit that this one was compared with.
	Since time.Time `json:"since,omitzero"`
	// Only lists the packages, if the audit was limited to some.
	Only    []string `json:"only,omitempty"`
	Checked Checked  `json:"checked"`
	// Counts has every severity.
	Counts map[finding.Severity]int `json:"counts"`
	// Findings come gravest first, then by package and file.
	Findings []finding.Finding `json:"findings"`
	// Chain has the verified roles of the top-level repo and the catalog.
	Chain []Link `json:"chain"`
	// Expiries counts the verified roles by kind and day.
	Expiries []Expiries `json:"expiries"`
}

// Checked counts the bins, packages and archives that verified, and their shards and records.
type Checked struct {
	Subdirs  []string `json:"subdirs"`
	Bins     int      `json:"bins"`
	Packages int      `json:"packages"`
	Owned    int      `json:"owned"`
	Shards   int      `json:"shards"`
	Records  int      `json:"records"`
	Archives int      `json:"archives"`
}

// Link is a verified role.
type Link struct {
	Repo      layout.Repo `json:"repo"`
	Role      string      `json:"role"`
	Version   int64       `json:"version"`
	Expires   time.Time   `json:"expires"`
	Threshold int         `json:"threshold"`
	KeyIDs    []string    `json:"key_ids"`
}

// Expiries is how many roles of a kind expire on one day, in UTC.
type Expiries struct {
	// Kind is timestamp, snapshot, targets, bin or root; or offline or owner for the roles that renew cannot sign.
	Kind string `json:"kind"`
	// First is the earliest of them.
	First time.Time `json:"first"`
	Count int       `json:"count"`
}

// Err is nil if there are only hints. Otherwise it has the kind of the gravest finding, and quotes the first few.
func (r *Report) Err() error {
	const quoted = 20
	var lines []string
	for _, f := range r.Findings[:min(quoted, len(r.Findings)-r.Counts[finding.Hint])] {
		lines = append(lines, f.String())
	}
	if lines == nil {
		return nil
	}
	kind := map[finding.Severity]fault.Kind{finding.Damage: fault.Verification, finding.Expiry: fault.Expired, finding.Unreachable: fault.Unavailable}[r.Findings[0].Severity]
	return kind.Errorf("the audit has %d findings, beginning with:\n%s", len(r.Findings), strings.Join(lines, "\n"))
}

func (a *auditor) report(findings []finding.Finding, before *auditfile.Audit) *Report {
	r := &Report{
		Channel: a.site.String(), ChannelID: a.channelID, At: a.At.UTC().Truncate(time.Second), Only: a.Packages,
		Checked: Checked{Subdirs: a.subdirs(), Bins: len(a.top.bins)}, Findings: sorted(findings), Counts: map[finding.Severity]int{},
		Chain: append(a.top.links(), a.catalog.links()...), Expiries: a.expiries(),
	}
	if before != nil {
		r.Since = before.Time
	}
	for _, severity := range finding.Severities {
		r.Counts[severity] = 0
	}
	for _, f := range r.Findings {
		r.Counts[f.Severity]++
	}
	for _, p := range a.packages {
		if p.verified {
			r.Checked.Packages++
		}
		if p.verified && p.owned {
			r.Checked.Owned++
		}
		r.Checked.Shards += len(p.shards)
		r.Checked.Records += p.records
		r.Checked.Archives += p.archives
	}
	return r
}

// sorted also drops what several passes have found.
func sorted(findings []finding.Finding) []finding.Finding {
	for i := range findings {
		findings[i].Doubt = finding.Passing
	}
	slices.SortFunc(findings, func(a, b finding.Finding) int {
		return cmp.Or(cmp.Compare(slices.Index(finding.Severities, a.Severity), slices.Index(finding.Severities, b.Severity)),
			cmp.Compare(a.Package, b.Package), cmp.Compare(a.File, b.File), cmp.Compare(a.Message, b.Message))
	})
	return slices.Compact(findings)
}

func (v *verifiedRepo) links() (links []Link) {
	if v == nil {
		return nil
	}
	for i, header := range v.headers() {
		authority := role.AuthorityOf(v.Root.Signed, roleNames[i])
		links = append(links, Link{v.path, roleNames[i], header.Version, header.Expires.UTC(), authority.Threshold, authority.KeyIDs})
	}
	return links
}

func (a *auditor) expiries() []Expiries {
	type key struct {
		kind    string
		day     int64
		expired bool
	}
	days := map[key]Expiries{}
	count := func(kind string, expires int64) {
		at := time.Unix(expires, 0).UTC()
		k := key{kind, expires / (24 * 60 * 60), a.At.After(at)}
		day, known := days[k]
		if !known || at.Before(day.First) {
			day.First = at
		}
		day.Kind, day.Count = kind, day.Count+1
		days[k] = day
	}
	for _, repo := range a.repos() {
		for i, role := range roleNames {
			if repo.verified {
				count(repo.kindOf(role), repo.roles[i].expires)
			}
		}
	}
	for _, b := range a.top.bins {
		count("bin", b.Expires.Unix())
	}
	return slices.SortedFunc(maps.Values(days), func(a, b Expiries) int { return cmp.Or(a.First.Compare(b.First), cmp.Compare(a.Kind, b.Kind)) })
}

func (s *summary) kindOf(role string) string {
	switch {
	case role != metadata.ROOT && role != metadata.TARGETS:
	case s.owned:
		return "owner"
	case s.path == layout.Top:
		return "offline"
	}
	return role
}
