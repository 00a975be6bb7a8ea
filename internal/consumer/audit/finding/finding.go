package audit

import (
	"fmt"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// Severity says how much a finding matters.
type Severity string

// The severities, gravest first. Hints leave the exit code alone.
const (
	Damage      Severity = "damage"
	Expiry      Severity = "expiry"
	Unreachable Severity = "unreachable"
	Hint        Severity = "hint"
)

// Severities lists them, gravest first.
var Severities = []Severity{Damage, Expiry, Unreachable, Hint}

// Kind says what a finding is about. docs/audit.md explains each.
type Kind string

// What one audit can find.
const (
	Missing      Kind = "missing"
	Altered      Kind = "altered"
	Stray        Kind = "stray"
	Inconsistent Kind = "inconsistent"
	WrongKeyID   Kind = "wrong_key_id"
	SharedKey    Kind = "shared_key"
	Expired      Kind = "expired"
	Unread       Kind = "unread"
	Behind       Kind = "behind"
	Unchecked    Kind = "unchecked"
)

// What a comparison with a saved audit can find.
const (
	Vanished       Kind = "vanished"
	WentBack       Kind = "went_back"
	TwoContents    Kind = "two_contents"
	AnchorReplaced Kind = "anchor_replaced"
	ArchiveChanged Kind = "archive_changed"
	KeysChanged    Kind = "keys_changed"
	OwnerChanged   Kind = "owner_changed"
)

// Finding is one thing that is wrong or worth knowing. Its text may come from the channel.
type Finding struct {
	Severity Severity `json:"severity"`
	Kind     Kind     `json:"kind"`
	// Package is empty for a file of the whole channel.
	Package string `json:"package"`
	// File is relative to the channel.
	File    string `json:"file"`
	Message string `json:"message"`
	// Repair is the command for the operator, or empty if there is none.
	Repair string `json:"repair"`

	doubt doubt
}

// doubt says whether a publisher at work could explain a finding.
type doubt int

const (
	// passing findings count only if the last pass still has them.
	passing doubt = iota
	// firm findings count however briefly they were true.
	firm
	// unproven is for an unsigned file that may be genuine, but whose proof has just been collected.
	unproven
)

func (f Finding) String() string {
	text := fmt.Sprintf("%s: %s: %s", f.Severity, f.File, f.Message)
	if f.Package != "" {
		text = fmt.Sprintf("%s: package %s: %s: %s", f.Severity, f.Package, f.File, f.Message)
	}
	return text
}

func (f Finding) sinceReplaced() Finding {
	f.Severity, f.Kind, f.Repair, f.doubt = Hint, Unchecked, "", firm
	f.Message = "it was replaced during the audit; before that, " + f.Message
	return f
}

// The commands that repair.
const (
	reindex        = "tufshard reindex"
	renew          = "tufshard renew"
	extend         = "tufshard ceremony start --extend"
	ownerSign      = "tufshard owner sign"
	ownerRotate    = "tufshard owner rotate"
	replaceArchive = "tufshard publish --replace ARCHIVE"
)

func reindexOf(repo layout.Repo) string {
	if name, ok := repo.PackageName(); ok {
		return reindex + " --update " + name
	}
	return reindex
}

func patchAgain(subdir string) string { return "tufshard patch --subdir " + subdir + " FILE" }

func revoke(key string) string { return "tufshard key rotate " + key + " --revoke" }

func packageOf(repo layout.Repo) string {
	if name, ok := repo.PackageName(); ok {
		return name
	}
	return ""
}

// clip bounds text that a channel can make as long as it likes.
func clip(text string) string {
	const limit = 600
	if len(text) > limit {
		text = text[:limit] + "…"
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}
