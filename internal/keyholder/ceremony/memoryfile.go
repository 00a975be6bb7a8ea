package ceremony

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/envelope"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
)

const memoryFormat = 1

// memoryFile is what one folder of keys remembers of one channel.
type memoryFile struct {
	Format int    `json:"tufshard_signer_memory"`
	Repo   string `json:"repo"`
	// Root and Targets are the newest that were seen as published. Drafts do
	// not count, since their ceremony may be abandoned.
	Root    seen `json:"published_root"`
	Targets seen `json:"published_targets"`
	// Ceremony is the last one signed, and NewChain the last root signed to start a chain.
	Ceremony string `json:"ceremony"`
	NewChain seen   `json:"new_chain,omitzero"`
	// Drafts are the last roles that were signed, whether they were then published or not.
	Drafts        []seen `json:"drafts,omitzero"`
	SignedRoot    facts  `json:"signed_root"`
	SignedTargets facts  `json:"signed_targets"`

	path string
}

type seen struct {
	Version int64 `json:"version"`
	// SHA256 leaves out the signatures.
	SHA256 string `json:"sha256"`
}

func seenAs(version int64, draft []byte) seen {
	return seen{version, fmt.Sprintf("%x", sha256.Sum256(draft))}
}

// readMemoryFile returns an empty one if the folder has none.
func readMemoryFile(dir, repo string) (*memoryFile, error) {
	// The repo's name is untrusted, so it stays out of the path.
	hash := sha256.Sum256([]byte(repo))
	m := &memoryFile{path: filepath.Join(dir, fmt.Sprintf("channel-%x.memory", hash[:8]))}
	err := envelope.ReadFile(m.path, "tufshard_signer_memory", memoryFormat, m)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		m.Format, m.Repo, err = memoryFormat, repo, nil
	case err == nil && (m.Repo != repo || m.isEmpty()):
		err = errors.New("it is incomplete, or of another channel")
	}
	if err != nil {
		return nil, fault.Input.Errorf("%s is not a usable memory of what was signed: %w; restore it from a backup, or name another folder with --memory", m.path, err)
	}
	return m, nil
}

func (m *memoryFile) isEmpty() bool { return m.Root.Version == 0 }

func (m *memoryFile) write() error {
	if err := os.MkdirAll(filepath.Dir(m.path), 0o700); err != nil {
		return err
	}
	return envelope.WriteFile(m.path, m)
}

// checkBase refuses a ceremony that would sign a version which was seen published, or go on below
// one. One that starts elsewhere but ends above them all is a reversal, which the signer may accept.
func (m *memoryFile) checkBase(c *Ceremony) ([]reversal, error) {
	continues := slices.ContainsFunc(c.Roots, func(root strict.Root) bool {
		this := seenAs(root.Version, root.Draft)
		return this == m.Root || this == m.NewChain
	})
	sameTargets := seenAs(c.Targets.Version, c.Targets.Draft) == m.Targets
	var problem string
	switch {
	case m.isEmpty():
		return nil, nil
	case c.Root().Version < m.Root.Version || c.Targets.Version < m.Targets.Version:
		problem = "is older than"
	case !continues || c.Targets.Version == m.Targets.Version && !sameTargets:
		problem = "does not continue"
	default:
		return nil, nil
	}
	text := fmt.Sprintf("starts from root %d and targets %d, which %s the root %d and targets %d that you have seen published",
		c.Root().Version, c.Targets.Version, problem, m.Root.Version, m.Targets.Version)
	targetsAbove := c.Targets.Version > m.Targets.Version || len(c.NextTargets) > 0 && c.NextTargets[0].Version > m.Targets.Version
	if (continues || c.FinalRoot().Version > m.Root.Version) && (sameTargets || targetsAbove) {
		return []reversal{{otherHistory, "It " + text + ", and DROPS what those changed."}}, nil
	}
	return nil, fault.Verification.Errorf("the ceremony %s; it is outdated or forged, so ask for another; if the ledger was restored, "+
		"the operator must first run 'tufshard recover', or after a theft start the revocation where the tree has those versions", text)
}

// otherHistory is what --accept calls a start from anything but what was seen.
const otherHistory = "other-history"

func (m *memoryFile) reversals(c *Ceremony) []reversal {
	if m.Ceremony == c.ID() {
		return nil
	}
	roots, targets := c.successions()
	return append(roots.reversals(m.SignedRoot), targets.reversals(m.SignedTargets)...)
}

func (m *memoryFile) notePublished(root strict.Root, targets strict.TopTargets) {
	if root.Version >= m.Root.Version {
		m.Root = seenAs(root.Version, root.Draft)
	}
	if targets.Version >= m.Targets.Version {
		m.Targets = seenAs(targets.Version, targets.Draft)
	}
}

func (m *memoryFile) noteSigned(c *Ceremony) {
	m.notePublished(c.Root(), c.Targets)
	roots, targets := c.successions()
	m.Ceremony, m.SignedRoot, m.SignedTargets = c.ID(), roots.after(m.SignedRoot), targets.after(m.SignedTargets)
	if c.BreakChain && c.NextRoot != nil {
		m.NewChain = seenAs(c.NextRoot.Version, c.NextRoot.Draft)
	}
	const kept = 64
	for _, draft := range []seen{seenAs(c.FinalRoot().Version, c.FinalRoot().Draft), seenAs(c.FinalTargets().Version, c.FinalTargets().Draft)} {
		if !slices.Contains(m.Drafts, draft) {
			m.Drafts = append(m.Drafts, draft)
		}
	}
	m.Drafts = m.Drafts[max(0, len(m.Drafts)-kept):]
}
