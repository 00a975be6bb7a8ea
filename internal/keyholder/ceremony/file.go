package ceremony

import (
	"errors"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/envelope"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const format = 1

// file holds each role as a string, byte for byte.
type file struct {
	Format      int             `json:"tufshard_ceremony"`
	Revoke      bool            `json:"revoke"`
	BreakChain  bool            `json:"break_chain"`
	Roots       []string        `json:"roots"`
	Targets     string          `json:"targets"`
	Disowned    []string        `json:"disowned_roots,omitzero"`
	NextRoot    string          `json:"next_root"`
	NextTargets []string        `json:"next_targets"`
	Claims      []owner.Release `json:"claims"`
}

// Write replaces a file with the ceremony.
func (c *Ceremony) Write(path string) error {
	f := file{Format: format, Revoke: c.Revoke, BreakChain: c.BreakChain, Targets: string(c.Targets.Raw)}
	for _, root := range c.Roots {
		f.Roots = append(f.Roots, string(root.Raw))
	}
	for _, root := range c.Disowned {
		f.Disowned = append(f.Disowned, string(root.Raw))
	}
	if c.NextRoot != nil {
		f.NextRoot = string(c.NextRoot.Raw)
	}
	for _, targets := range c.NextTargets {
		f.NextTargets = append(f.NextTargets, string(targets.Raw))
	}
	for _, claim := range c.Claims {
		f.Claims = append(f.Claims, claim.Release())
	}
	return envelope.WriteFile(path, f)
}

// Read reads a ceremony, and adds the signatures of any further copies of it.
func Read(path string, copies ...string) (c *Ceremony, err error) {
	var f file
	if err = envelope.ReadFile(path, "tufshard_ceremony", format, &f); err == nil {
		c, err = f.parse()
	}
	if err != nil {
		return nil, fault.Input.Errorf("%s is not a usable ceremony file: %w", path, err)
	}
	for _, copied := range copies {
		other, err := Read(copied)
		if err != nil {
			return nil, err
		}
		if other.ID() != c.ID() {
			return nil, fault.Input.Errorf("%s and %s are different ceremonies", path, copied)
		}
		if err := c.merge(other); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (f file) parse() (c *Ceremony, err error) {
	if len(f.Roots) == 0 || len(f.Roots)+len(f.Disowned) > trust.MaxNewRoots || len(f.NextTargets) > 2 {
		return nil, errors.New("it has too few or too many roles")
	}
	c = &Ceremony{Revoke: f.Revoke, BreakChain: f.BreakChain}
	if c.Roots, err = readEach(f.Roots, strict.ReadRoot); err != nil {
		return nil, err
	}
	if c.Disowned, err = readEach(f.Disowned, strict.ReadRoot); err != nil {
		return nil, err
	}
	if c.Targets, err = strict.ReadTopTargets([]byte(f.Targets)); err != nil {
		return nil, err
	}
	if f.NextRoot != "" {
		root, err := strict.ReadRoot([]byte(f.NextRoot))
		if c.NextRoot = &root; err != nil {
			return nil, err
		}
	}
	if c.NextTargets, err = readEach(f.NextTargets, strict.ReadTopTargets); err != nil {
		return nil, err
	}
	for _, release := range f.Claims {
		claim, err := release.Read()
		if err != nil {
			return nil, err
		}
		c.Claims = append(c.Claims, claim)
	}
	return c, c.check()
}

func readEach[T any](files []string, read func([]byte) (T, error)) (roles []T, err error) {
	roles = make([]T, len(files))
	for i := 0; i < len(files) && err == nil; i++ {
		roles[i], err = read([]byte(files[i]))
	}
	return roles, err
}
