package audit

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Report is what Run returns.
type Report = finding.Report

func (a *auditor) report(findings []finding.Finding, before *auditfile.Audit) *Report {
	r := &Report{
		Channel: a.site.String(), ChannelID: a.channelID, At: a.At.UTC().Truncate(time.Second), Only: a.Packages,
		Checked: finding.Checked{Subdirs: a.subdirs(), Bins: len(a.top.bins)},
		Chain:   append(a.top.links(), a.catalog.links()...), Expiries: a.expiries(),
	}
	if before != nil {
		r.Since = before.Time
	}
	r.SetFindings(findings)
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

func (v *verifiedRepo) links() (links []finding.Link) {
	if v == nil {
		return nil
	}
	for i, header := range v.headers() {
		authority := role.AuthorityOf(v.Root.Signed, roleNames[i])
		links = append(links, finding.Link{Repo: v.path, Role: roleNames[i], Version: header.Version, Expires: header.Expires.UTC(),
			Threshold: authority.Threshold, KeyIDs: authority.KeyIDs})
	}
	return links
}

func (a *auditor) expiries() []finding.Expiries {
	type key struct {
		kind    string
		day     int64
		expired bool
	}
	days := map[key]finding.Expiries{}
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
				count(repo.kindOf(role), repo.expires[i])
			}
		}
	}
	for _, b := range a.top.bins {
		count("bin", b.Expires.Unix())
	}
	return slices.SortedFunc(maps.Values(days), func(a, b finding.Expiries) int { return cmp.Or(a.First.Compare(b.First), cmp.Compare(a.Kind, b.Kind)) })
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
