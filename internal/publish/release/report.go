package release

import (
	"fmt"
	"strings"
)

// Report says what a command or a queued change did, or in a dry run would do.
// The tags are the stored format.
type Report struct {
	Added        int `json:"added"`
	Replaced     int `json:"replaced"`
	Removed      int `json:"removed"`
	Deprecated   int `json:"deprecated"`
	Undeprecated int `json:"undeprecated"`
	// Archives were copied into the tree.
	Archives int `json:"archives"`
	// Packages are the names that were signed anew; NewPackages counts the new ones among them.
	Packages    []string `json:"packages,omitzero"`
	NewPackages int      `json:"new_packages,omitzero"`
	// Files lists, as SUBDIR/FILE, what was removed, deprecated or undeprecated.
	Files []string `json:"files,omitzero"`
}

// Add makes r cover another report too.
func (r *Report) Add(other Report) {
	r.Added += other.Added
	r.Replaced += other.Replaced
	r.Removed += other.Removed
	r.Deprecated += other.Deprecated
	r.Undeprecated += other.Undeprecated
	r.Archives += other.Archives
	r.Packages = append(r.Packages, other.Packages...)
	r.NewPackages += other.NewPackages
	r.Files = append(r.Files, other.Files...)
}

// Counts says in words how many files changed, and how. It is empty if none did.
func (r Report) Counts() string {
	var parts []string
	for _, count := range []struct {
		n    int
		what string
	}{
		{r.Added, "added"}, {r.Replaced, "replaced"}, {r.Removed, "removed"},
		{r.Deprecated, "deprecated"}, {r.Undeprecated, "undeprecated"}, {r.Archives, "copied into the tree"},
	} {
		if count.n > 0 {
			parts = append(parts, fmt.Sprint(count.n, " ", count.what))
		}
	}
	return strings.Join(parts, ", ")
}

func (r Report) summary() string {
	const named = 10
	text := strings.Join(r.Packages[:min(named, len(r.Packages))], " ")
	if len(r.Packages) > named {
		text += fmt.Sprintf(" and %d more", len(r.Packages)-named)
	}
	if counts := r.Counts(); counts != "" {
		text += ": " + counts
	}
	return text
}
