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
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
)

const recordFormat = 1

// record is what one folder of keys remembers of one channel.
type record struct {
	Format int    `json:"tufshard_signer_memory"`
	Repo   string `json:"repo"`
	// Root and Targets are the newest that were seen as published. Drafts do
	// not count, since their ceremony may be abandoned.
	Root    seen `json:"published_root"`
	Targets seen `json:"published_targets"`
	// Ceremony is the last one signed, and NewChain the last root signed to start a chain.
	Ceremony      string `json:"ceremony"`
	NewChain      seen   `json:"new_chain,omitzero"`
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

// readRecord returns an empty record if the folder has none.
func readRecord(dir, repo string) (*record, error) {
	// The repo's name is untrusted, so it stays out of the path.
	hash := sha256.Sum256([]byte(repo))
	r := &record{path: filepath.Join(dir, fmt.Sprintf("channel-%x.memory", hash[:8]))}
	err := envelope.ReadFile(r.path, "tufshard_signer_memory", recordFormat, r)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		r.Format, r.Repo, err = recordFormat, repo, nil
	case err == nil && (r.Repo != repo || r.isEmpty()):
		err = errors.New("it is incomplete, or of another channel")
	}
	if err != nil {
		return nil, fault.Input.Errorf("%s is not a usable memory of what was signed: %w; restore it, or move it away to sign without", r.path, err)
	}
	return r, nil
}

func (r *record) isEmpty() bool { return r.Root.Version == 0 }

func (r *record) write() error {
	data, err := envelope.Marshal(r)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(r.path), 0o700)
	}
	if err != nil {
		return err
	}
	return keyring.ReplaceFile(r.path, keyring.Content(data))
}

// checkBase refuses published roles that are older than those seen, or of another history.
func (r *record) checkBase(c *Ceremony) error {
	continues := slices.ContainsFunc(c.Roots, func(root strict.Root) bool {
		this := seenAs(root.Version, root.Draft)
		return this == r.Root || this == r.NewChain
	})
	var problem string
	switch {
	case r.isEmpty():
		return nil
	case c.Root().Version < r.Root.Version || c.Targets.Version < r.Targets.Version:
		problem = "is older than"
	case !continues || c.Targets.Version == r.Targets.Version && seenAs(c.Targets.Version, c.Targets.Draft) != r.Targets:
		problem = "does not continue"
	default:
		return nil
	}
	return fault.Verification.Errorf("the ceremony starts from root %d and targets %d, which %s the root %d and targets %d that you have seen published; "+
		"it is outdated or forged, so ask for another; only if you know that the channel was restored or its chain broken, move %s away",
		c.Root().Version, c.Targets.Version, problem, r.Root.Version, r.Targets.Version, r.path)
}

func (r *record) reversals(c *Ceremony) []reversal {
	if r.Ceremony == c.ID() {
		return nil
	}
	roots, targets := c.successions()
	return append(roots.reversals(r.SignedRoot), targets.reversals(r.SignedTargets)...)
}

func (r *record) notePublished(root strict.Root, targets strict.TopTargets) {
	r.Root, r.Targets = seenAs(root.Version, root.Draft), seenAs(targets.Version, targets.Draft)
}

func (r *record) noteSigned(c *Ceremony) {
	r.notePublished(c.Root(), c.Targets)
	roots, targets := c.successions()
	r.Ceremony, r.SignedRoot, r.SignedTargets = c.ID(), roots.after(r.SignedRoot), targets.after(r.SignedTargets)
	if c.BreakChain && c.NextRoot != nil {
		r.NewChain = seenAs(c.NextRoot.Version, c.NextRoot.Draft)
	}
}
