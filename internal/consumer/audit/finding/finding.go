// Package finding says what an audit can find, how grave each thing is, and which
// command repairs it. Begin at Finding; checks record theirs in a Log, and a Report has them all.
package finding

import (
	"cmp"
	"fmt"
	"strings"
	"sync"

	"github.com/theupdateframework/go-tuf/v2/metadata"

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
	Missing       Kind = "missing"
	Altered       Kind = "altered"
	Stray         Kind = "stray"
	Inconsistent  Kind = "inconsistent"
	WrongKeyID    Kind = "wrong_key_id"
	SharedKey     Kind = "shared_key"
	Expired       Kind = "expired"
	Unread        Kind = "unread"
	Behind        Kind = "behind"
	Unchecked     Kind = "unchecked"
	Uninstallable Kind = "uninstallable"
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

	Doubt Doubt `json:"-"`
}

// Doubt says whether a publisher at work could explain a finding. It matters only between an audit's passes.
type Doubt int

const (
	// Passing findings count only if the last pass still has them.
	Passing Doubt = iota
	// Firm findings count however briefly they were true.
	Firm
	// Unproven is for an unsigned file that may be genuine, but whose proof has just been collected.
	Unproven
)

func (f Finding) String() string {
	if f.Package != "" {
		return fmt.Sprintf("%s: package %s: %s: %s", f.Severity, f.Package, f.File, f.Message)
	}
	return fmt.Sprintf("%s: %s: %s", f.Severity, f.File, f.Message)
}

// Log gathers the findings about one repo, or with no Repo about the whole channel.
// Its methods are safe for concurrent use.
type Log struct {
	Repo     layout.Repo
	Findings []Finding
	mu       sync.Mutex
}

// Add records a finding, as one of the log's package unless it names another.
func (l *Log) Add(f Finding) {
	f.Package, f.File, f.Message = cmp.Or(f.Package, PackageOf(l.Repo)), clip(f.File), clip(f.Message)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.Findings = append(l.Findings, f)
}

// Damage records a finding of that severity.
func (l *Log) Damage(kind Kind, file, repair, format string, args ...any) {
	l.Add(Finding{Severity: Damage, Kind: kind, File: file, Repair: repair, Message: fmt.Sprintf(format, args...)})
}

// Hint records a finding of that severity.
func (l *Log) Hint(kind Kind, file, repair, format string, args ...any) {
	l.Add(Finding{Severity: Hint, Kind: kind, File: file, Repair: repair, Message: fmt.Sprintf(format, args...)})
}

// clip bounds text that a channel can make as long as it likes.
func clip(text string) string {
	const limit = 600
	if len(text) > limit {
		text = text[:limit] + "…"
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}

// PackageOf is Finding.Package for a finding about a repo.
func PackageOf(repo layout.Repo) string {
	if name, ok := repo.PackageName(); ok {
		return name
	}
	return ""
}

// RoleFile is Finding.File for a finding about one version of a role.
func RoleFile(repo layout.Repo, role string, version int64) string {
	if role == metadata.TIMESTAMP {
		return repo.Timestamp()
	}
	return repo.Role(role, version)
}
