package audit

import (
	"cmp"
	_ "embed"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/htmlpage"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// openRows is how many findings of a kind the page shows before it folds the rest away.
const openRows = 10

//go:embed report.html
var reportSource string

var reportPage = htmlpage.New[reportView](reportSource)

type reportView struct {
	*Report
	Tone         string
	Groups       []findingGroup
	Repairs      []repairCount
	Top, Catalog []Link
	Chart        htmlpage.Chart
}

// findingGroup is the findings of one severity and kind.
type findingGroup struct {
	Severity    Severity
	Tone, Title string
	Count       int
	First, Rest []Finding
}

type repairCount struct {
	Command string
	Count   int
}

var tones = map[Severity]string{Damage: "bad", Expiry: "warn", Unreachable: "warn", Hint: "info"}

var kindTitles = map[Kind]string{
	Missing: "Missing files", Altered: "Altered files", Stray: "Files that should not be there", Inconsistent: "Signed, but wrong",
	WrongKeyID: "Wrong key IDs", SharedKey: "Shared keys", Expired: "Expired roles", Unread: "Files that could not be read",
	Behind: "Genuine, but behind", Unchecked: "Not checked", Vanished: "Vanished packages", WentBack: "Versions that went back",
	TwoContents: "One version, two contents", AnchorReplaced: "Replaced anchors", ArchiveChanged: "Changed archive hashes",
	KeysChanged: "Changed keys", OwnerChanged: "Changed owners",
}

var laneTitles = map[string]string{
	"timestamp": "Timestamps", "snapshot": "Snapshots", "targets": "Targets", "bin": "Bins", "root": "Sub-repo roots",
	"offline": "Offline roles", "owner": "Owners’ roles",
}

// WriteHTML writes the report as one page that needs nothing else.
func (r *Report) WriteHTML(w io.Writer) error {
	v := reportView{Report: r, Tone: "good", Groups: groupsOf(r.Findings), Repairs: repairsOf(r.Findings)}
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

func groupsOf(findings []Finding) (groups []findingGroup) {
	for _, severity := range Severities {
		byKind := map[Kind][]Finding{}
		for _, f := range findings {
			if f.Severity == severity {
				byKind[f.Kind] = append(byKind[f.Kind], f)
			}
		}
		// The rare kinds come first, or thousands of one would bury them.
		kinds := slices.SortedFunc(maps.Keys(byKind), func(a, b Kind) int { return cmp.Or(len(byKind[a])-len(byKind[b]), cmp.Compare(a, b)) })
		for _, kind := range kinds {
			all := byKind[kind]
			shown := min(len(all), openRows)
			groups = append(groups, findingGroup{severity, tones[severity], kindTitles[kind], len(all), all[:shown], all[shown:]})
		}
	}
	return groups
}

// repairsOf lists the commands for all but hints, in the findings' order, with one reindex for all packages.
func repairsOf(findings []Finding) (repairs []repairCount) {
	for _, f := range findings {
		if f.Severity == Hint || f.Repair == "" {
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
