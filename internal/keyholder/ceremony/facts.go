package ceremony

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/subrepo"
)

// facts is whom a role trusts. The names are stored: "package NAME" has the
// anchor's hash, "threshold ROLE" a number, and "key ROLE ID" is listed.
// What the role lacks is empty.
type facts map[string]string

const listed = "listed"

func rootFacts(root strict.Root) facts {
	f := facts{"threshold root": strconv.Itoa(root.Keys.Root.Threshold), "threshold targets": strconv.Itoa(root.Keys.Targets.Threshold)}
	f.addKeys("root", root.Keys.Root)
	f.addKeys("targets", root.Keys.Targets)
	f.addKeys("freshness", root.Keys.Freshness)
	return f
}

func targetsFacts(targets strict.TopTargets) facts {
	f := facts{}
	f.addKeys("registrar", targets.Registrar)
	for path, anchor := range targets.Owned {
		f["package "+packageOf(path)] = hex.EncodeToString(anchor.SHA256[:])
	}
	return f
}

func packageOf(anchorPath string) string {
	repo, _ := layout.RepoOfAnchor(anchorPath)
	name, _ := repo.PackageName()
	return name
}

func (f facts) addKeys(role string, quorum subrepo.Quorum) {
	for _, id := range strict.IDs(quorum) {
		f["key "+role+" "+id] = listed
	}
}

// succession is a published role and then its drafts, if it has any.
type succession []facts

func (c *Ceremony) successions() (roots, targets succession) {
	roots, targets = succession{rootFacts(c.Root())}, succession{targetsFacts(c.Targets)}
	if c.NextRoot != nil {
		roots = append(roots, rootFacts(*c.NextRoot))
	}
	for _, next := range c.NextTargets {
		targets = append(targets, targetsFacts(next))
	}
	return roots, targets
}

// after returns what a signer has stood for once they sign the drafts. Of keys
// it keeps only the removed: one that was to be added and is not can do no harm.
func (s succession) after(signed facts) facts {
	if len(s) == 1 {
		return signed
	}
	next := facts{}
	for _, earlier := range []facts{signed, s[0]} {
		for name := range earlier {
			next[name] = ""
		}
	}
	maps.Copy(next, s[len(s)-1])
	maps.DeleteFunc(next, func(_, value string) bool { return value == listed })
	return next
}

// reversal is a departure from what was signed that the file does not show as one.
type reversal struct{ subject, text string }

func (s succession) reversals(signed facts) (found []reversal) {
	for _, name := range slices.Sorted(maps.Keys(signed)) {
		was, base, final := signed[name], s[0][name], s[len(s)-1][name]
		switch {
		case len(s) == 1 || base == was: // any change is among the summary's own
		case final != was:
			found = append(found, describeReversal(name, was, final))
		case s[1][name] == base: // the first half of a transfer is valid by itself
			found = append(found, describeReversal(name, was, base))
		}
	}
	return found
}

func describeReversal(name, was, now string) reversal {
	kind, subject, _ := strings.Cut(name, " ")
	switch {
	case kind == "key":
		role, id, _ := strings.Cut(subject, " ")
		return reversal{fmt.Sprintf("%.8s", id), fmt.Sprintf("BRINGS BACK the %s key %s, whose removal you signed.", role, id)}
	case kind == "threshold":
		return reversal{subject + "-threshold", fmt.Sprintf("CHANGES the %s threshold to %s; you signed for %s.", subject, now, was)}
	case now == "":
		return reversal{subject, fmt.Sprintf("DROPS the owned package %s, which you signed for: the online keys can sign it again.", subject)}
	case was == "":
		return reversal{subject, fmt.Sprintf("GIVES the package %s to the owner of anchor %s; you signed for it to have none.", subject, now)}
	}
	return reversal{subject, fmt.Sprintf("CHANGES the anchor of the owned package %s to %s; you signed for %s.", subject, now, was)}
}
