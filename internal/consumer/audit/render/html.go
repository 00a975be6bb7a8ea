package render

import (
	"cmp"
	_ "embed"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/htmlpage"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
)

// openRows is how many findings of a kind the page shows before it folds the rest away.
const openRows = 10

//go:embed report.html
var reportSource string

var reportPage = htmlpage.New[reportView](reportSource)

type reportView struct {
	*finding.Report
	Verdict, Tone string
	Groups        []findingGroup
	Repairs       []repairCount
	Top, Catalog  []finding.Link
	Chart         htmlpage.Chart
}

// findingGroup is the findings of one severity and kind.
type findingGroup struct {
	Severity    finding.Severity
	Tone, Title string
	Count       int
	First, Rest []finding.Finding
}

type repairCount struct {
	Command string
	Count   int
}

var tones = map[finding.Severity]string{finding.Damage: "bad", finding.Expiry: "warn", finding.Unreachable: "warn", finding.Hint: "info"}

var kindTitles = map[finding.Kind]string{
	finding.Missing: "Missing files", finding.Altered: "Altered files", finding.Stray: "Files that should not be there", finding.Inconsistent: "Signed, but wrong",
	finding.WrongKeyID: "Wrong key IDs", finding.SharedKey: "Shared keys", finding.Expired: "Expired roles", finding.Unread: "Files that could not be read",
	finding.Behind: "Genuine, but behind", finding.Unchecked: "Not checked", finding.Vanished: "Vanished packages", finding.WentBack: "Versions that went back",
	finding.TwoContents: "One version, two contents", finding.AnchorReplaced: "Replaced anchors", finding.ArchiveChanged: "Changed archive hashes",
	finding.KeysChanged: "Changed keys", finding.OwnerChanged: "Changed owners",
}

var laneTitles = map[string]string{
	"timestamp": "Timestamps", "snapshot": "Snapshots", "targets": "Targets", "bin": "Bins", "root": "Sub-repo roots",
	"offline": "Offline roles", "owner": "Owners’ roles",
}

// HTML writes the report as one page that needs nothing else.
func HTML(w io.Writer, r *finding.Report) error {
	v := reportView{Report: r, Verdict: Verdict(r), Tone: "good", Groups: groupsOf(r.Findings), Repairs: repairsOf(r.Findings)}
	if r.Err() != nil {
		v.Tone = tones[r.Findings[0].Severity]
	}
	for _, link := range r.Chain {
		if link.Repo == layout.Top {
			v.Top = append(v.Top, link)
		} else {
			v.Catalog = append(v.Catalog, link)
		}
	}
	expiries := make([]htmlpage.Expiry, len(r.Expiries))
	for i, e := range r.Expiries {
		expiries[i] = htmlpage.Expiry{Kind: laneTitles[e.Kind], At: e.First, Count: e.Count}
	}
	v.Chart = htmlpage.NewChart(r.At, expiries)
	return reportPage.Write(w, v)
}

func groupsOf(findings []finding.Finding) (groups []findingGroup) {
	for _, severity := range finding.Severities {
		byKind := map[finding.Kind][]finding.Finding{}
		for _, f := range findings {
			if f.Severity == severity {
				byKind[f.Kind] = append(byKind[f.Kind], f)
			}
		}
		// The rare kinds come first, or thousands of one would bury them.
		kinds := slices.SortedFunc(maps.Keys(byKind), func(a, b finding.Kind) int { return cmp.Or(len(byKind[a])-len(byKind[b]), cmp.Compare(a, b)) })
		for _, kind := range kinds {
			all := byKind[kind]
			shown := min(len(all), openRows)
			groups = append(groups, findingGroup{severity, tones[severity], kindTitles[kind], len(all), all[:shown], all[shown:]})
		}
	}
	return groups
}

// repairsOf lists the commands for all but hints, in the findings' order, with one reindex for all packages.
func repairsOf(findings []finding.Finding) (repairs []repairCount) {
	for _, f := range findings {
		if f.Severity == finding.Hint || f.Repair == "" {
			continue
		}
		command := strings.Replace(f.Repair, " --update "+f.Package, "", 1)
		i := slices.IndexFunc(repairs, func(r repairCount) bool { return r.Command == command })
		if i < 0 {
			i, repairs = len(repairs), append(repairs, repairCount{Command: command})
		}
		repairs[i].Count++
	}
	return repairs
}
