package finding

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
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
	Counts map[Severity]int `json:"counts"`
	// Findings come gravest first, then by package and file.
	Findings []Finding `json:"findings"`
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
	for _, f := range r.Findings[:min(quoted, len(r.Findings)-r.Counts[Hint])] {
		lines = append(lines, f.String())
	}
	if lines == nil {
		return nil
	}
	kind := map[Severity]fault.Kind{Damage: fault.Verification, Expiry: fault.Expired, Unreachable: fault.Unavailable}[r.Findings[0].Severity]
	return kind.Errorf("the audit has %d findings, beginning with:\n%s", len(r.Findings), strings.Join(lines, "\n"))
}

// SetFindings sorts and counts them, and drops what several passes have found.
func (r *Report) SetFindings(findings []Finding) {
	for i := range findings {
		findings[i].Doubt = Passing
	}
	slices.SortFunc(findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(slices.Index(Severities, a.Severity), slices.Index(Severities, b.Severity)),
			cmp.Compare(a.Package, b.Package), cmp.Compare(a.File, b.File), cmp.Compare(a.Message, b.Message))
	})
	r.Findings, r.Counts = slices.Compact(findings), map[Severity]int{Damage: 0, Expiry: 0, Unreachable: 0, Hint: 0}
	for _, f := range r.Findings {
		r.Counts[f.Severity]++
	}
}
