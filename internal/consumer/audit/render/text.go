// Package render puts an audit's report before people: Scope and Verdict are its
// two closing sentences, and HTML is the whole of it as a web page.
package render

import (
	"fmt"
	"strings"

	"github.com/tufshard/tufshard/internal/base/htmlpage"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
)

// Scope is a sentence on what was checked.
func Scope(r *finding.Report) string {
	c := r.Checked
	parts := []string{counted(c.Bins, "bin"), counted(c.Packages, "package"), counted(c.Shards, "shard"), counted(c.Records, "record")}
	if c.Archives > 0 {
		parts = append(parts, counted(c.Archives, "archive"))
	}
	return fmt.Sprintf("Checked %s in %s.", listed(parts), counted(len(c.Subdirs), "subdir"))
}

// Verdict is a sentence on what was found.
func Verdict(r *finding.Report) string {
	var parts []string
	for _, severity := range finding.Severities {
		noun := map[finding.Severity]string{finding.Damage: "problem", finding.Expiry: "expired role", finding.Unreachable: "unread file", finding.Hint: "hint"}[severity]
		if n := r.Counts[severity]; n > 0 {
			parts = append(parts, counted(n, noun))
		}
	}
	switch len(r.Findings) {
	case 0:
		return "The channel is healthy."
	case r.Counts[finding.Hint]:
		return "The channel is healthy, with " + parts[0] + "."
	}
	return "Found " + listed(parts) + "."
}

func counted(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return htmlpage.Number(n) + " " + noun + "s"
}

func listed(parts []string) string {
	last := len(parts) - 1
	if last == 0 {
		return parts[0]
	}
	return strings.Join(parts[:last], ", ") + " and " + parts[last]
}
