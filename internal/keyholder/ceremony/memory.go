package ceremony

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
)

// Memory is what a key holder has signed and seen. A ceremony's file cannot
// prove that its published roles are the newest, so whoever writes it could
// otherwise undo a claim or a revocation by starting from before it.
type Memory struct {
	// Dir holds the memory. If it is empty, the folder of each key does.
	Dir string
	// Accept names the packages, keys and thresholds that may depart from what was signed.
	Accept []string
	// Warn is told of a memory that is missing or cannot be written.
	Warn func(text string)
	// Agree, if set, is shown what is about to be signed, and can stop that.
	Agree func(Summary) error
}

// Recollection is a memory that has been compared with one ceremony.
type Recollection struct {
	// Reversals says in plain words what the ceremony undoes without showing it.
	Reversals []string

	memory     Memory
	ceremony   *Ceremony
	files      []*memoryFile
	unaccepted []string
}

// Sign is [Ceremony.Sign], unless the memory of the keys at hand speaks against it.
// Call [Recollection.Signed] before the signatures go anywhere.
func (m Memory) Sign(ctx context.Context, c *Ceremony, ring *keyring.Offline) (used []string, r *Recollection, err error) {
	folders := m.folders(ctx, c, ring)
	if r, err = m.recall(c, folders); err != nil {
		return nil, nil, err
	}
	if len(r.unaccepted) > 0 {
		return nil, nil, fault.Verification.Errorf("the ceremony departs from what you last signed, and its own list of changes does not show it:\n%s\n"+
			"only if you know that what you signed was abandoned, or has been changed since by other key holders, add --accept %s",
			strings.Join(r.Reversals, "\n"), strings.Join(r.unaccepted, " --accept "))
	}
	if m.Agree != nil && len(folders) > 0 {
		if err := m.Agree(r.Summary()); err != nil {
			return nil, nil, err
		}
	}
	used, err = c.Sign(ctx, ring)
	return used, r, err
}

// SignAsHolder is Sign for a key holder who is sent the file, and remembers it as signed.
// Each of the named keys must sign, and without any, some key of the ring's folder.
func (m Memory) SignAsHolder(ctx context.Context, c *Ceremony, ring *keyring.Offline, named []string) (used []string, r *Recollection, err error) {
	if used, r, err = m.Sign(ctx, c, ring); err != nil {
		return nil, nil, err
	}
	for _, reference := range named {
		if signer, err := ring.Open(ctx, reference); err == nil && !slices.Contains(used, signer.ID()) {
			return nil, nil, fault.Input.Errorf("%s (%.8s) is not a key that signs this ceremony; 'tufshard ceremony show' lists those", reference, signer.ID())
		}
	}
	if len(used) == 0 {
		return nil, nil, ring.Explain(fault.Input.Errorf("no key in %s can sign this ceremony; 'tufshard ceremony show' lists those that do", ring.Dir))
	}
	r.Signed()
	return used, r, nil
}

// Recall compares a ceremony with the memory in Dir, without any key.
func (m Memory) Recall(c *Ceremony) (*Recollection, error) { return m.recall(c, []string{m.Dir}) }

// folders returns where the keys that would sign keep their memory.
func (m Memory) folders(ctx context.Context, c *Ceremony, ring *keyring.Offline) (dirs []string) {
	for _, need := range c.Needs() {
		for _, signer := range ring.Find(ctx, need.quorum.Keys...) {
			for _, dir := range ring.Folders(signer.ID()) {
				dirs = append(dirs, m.folderFor(dir))
			}
		}
	}
	slices.Sort(dirs)
	return slices.Compact(dirs)
}

func (m Memory) folderFor(keys string) string {
	if config, err := os.UserConfigDir(); m.Dir == "" && keys == "" && err == nil {
		return filepath.Join(config, "tufshard")
	}
	return cmp.Or(m.Dir, keys)
}

// Witness is what the memories of the keys at hand know of a channel.
type Witness struct {
	// Root and Targets are the highest versions that they have seen published.
	Root, Targets int64
	drafts        []seen
}

// Confirms reports whether a role is one that the keys' holders have signed or seen published.
func (w Witness) Confirms(version int64, draft []byte) bool {
	return slices.Contains(w.drafts, seenAs(version, draft))
}

// Witness reads the memory of the ring's folder, and of those keys of these roots that it has open.
func (m Memory) Witness(ring *keyring.Offline, roots []strict.Root) (w Witness, err error) {
	dirs := []string{ring.Dir}
	for _, root := range roots {
		for id := range root.Signed.Keys {
			dirs = append(dirs, ring.Folders(id)...)
		}
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		if dir = m.folderFor(dir); dir == "" {
			continue
		}
		file, err := readMemoryFile(dir, roots[0].Repo)
		if err != nil {
			return w, err
		}
		w = Witness{max(w.Root, file.Root.Version), max(w.Targets, file.Targets.Version), slices.Concat(w.drafts, file.Drafts, []seen{file.Root, file.Targets})}
	}
	return w, nil
}

func (m Memory) recall(c *Ceremony, dirs []string) (*Recollection, error) {
	r := &Recollection{memory: m, ceremony: c}
	for _, dir := range dirs {
		if dir == "" {
			m.warn("a KMS key has no folder here to remember what it signs; name one with --memory DIR")
			continue
		}
		file, err := readMemoryFile(dir, c.Root().Repo)
		var otherBase []reversal
		if err == nil {
			otherBase, err = file.checkBase(c)
		}
		if err != nil {
			return nil, err
		}
		if file.isEmpty() {
			m.warn("%s has no memory of this channel, so nothing shows whether the ceremony starts from its newest state; "+
				"check the keys and owned packages by another route", dir)
		}
		r.files = append(r.files, file)
		r.add(append(otherBase, file.reversals(c)...))
	}
	return r, nil
}

func (r *Recollection) add(reversals []reversal) {
	for _, one := range reversals {
		if !slices.Contains(r.Reversals, one.text) {
			r.Reversals = append(r.Reversals, one.text)
		}
		if !slices.Contains(r.memory.Accept, one.subject) && !slices.Contains(r.unaccepted, one.subject) {
			r.unaccepted = append(r.unaccepted, one.subject)
		}
	}
}

func (m Memory) warn(format string, args ...any) {
	if m.Warn != nil {
		m.Warn(fmt.Sprintf(format, args...))
	}
}

// Summary is the ceremony's, with the reversals first among its changes.
func (r *Recollection) Summary() Summary {
	summary := r.ceremony.Summary()
	summary.Changes = slices.Concat(r.Reversals, summary.Changes)
	return summary
}

// Signed remembers that the ceremony was signed.
func (r *Recollection) Signed() { r.update(func(one *memoryFile) { one.noteSigned(r.ceremony) }) }

// Published remembers, after Signed, that its drafts are now the published roles.
func (r *Recollection) Published() {
	r.update(func(one *memoryFile) { one.notePublished(r.ceremony.FinalRoot(), r.ceremony.FinalTargets()) })
}

// update only warns of a failure, because keys may be on a read-only medium.
func (r *Recollection) update(change func(*memoryFile)) {
	r.files = slices.DeleteFunc(r.files, func(one *memoryFile) bool {
		change(one)
		err := one.write()
		if err != nil {
			r.memory.warn("this ceremony will not be remembered: %v; name a writable folder with --memory DIR", err)
		}
		return err != nil
	})
}
