package toplevel

import (
	"fmt"
	"math/bits"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

const maxBins = 1 << 16

// Bins is a set of succinct hashed bins (TAP 15).
type Bins struct {
	// Prefix begins each bin's name. Another Count needs another Prefix.
	Prefix string
	Count  int
}

// Check refuses a count that is not a power of two from 2 to 65,536.
func (b Bins) Check() error {
	if b.Count < 2 || b.Count > maxBins || b.Count&(b.Count-1) != 0 {
		return fmt.Errorf("the number of bins must be a power of two from 2 to %d, not %d", maxBins, b.Count)
	}
	return metadata.ValidateDelegatedRoleName(b.Prefix)
}

// Names lists every bin. Each must be signed, even when it is empty.
func (b Bins) Names() []string { return b.succinct().GetRoles() }

// For names the bin that holds a target path.
func (b Bins) For(target string) string { return b.succinct().GetRolesForTarget(target)[0].Name }

func (b Bins) succinct() *metadata.SuccinctRoles {
	return &metadata.SuccinctRoles{NamePrefix: b.Prefix, BitLength: bits.TrailingZeros(uint(b.Count))}
}
