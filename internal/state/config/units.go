package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Duration is written like "168h". It is a struct so that a bare number, whose
// unit would be a guess, is refused.
type Duration struct{ time.Duration }

// String leaves out minutes and seconds that are zero.
func (d Duration) String() string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.Duration.String())
}

// MarshalText is String.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads Go's notation.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	if d.Duration, err = time.ParseDuration(string(text)); err != nil {
		return fmt.Errorf(`%q is not a duration such as "168h" or "90s"`, text)
	}
	return nil
}

// Size is written like "500MB" or "2GiB".
type Size struct{ Bytes int64 }

type sizeUnit struct {
	suffix string
	bytes  int64
}

var sizeUnits = []sizeUnit{{"GiB", 1 << 30}, {"GB", 1e9}, {"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"kB", 1e3}, {"B", 1}}

// String uses the largest unit that is exact.
func (s Size) String() string {
	unit := sizeUnits[slices.IndexFunc(sizeUnits, func(u sizeUnit) bool { return s.Bytes%u.bytes == 0 })]
	return strconv.FormatInt(s.Bytes/unit.bytes, 10) + unit.suffix
}

// MarshalText is String.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads a whole number and a unit.
func (s *Size) UnmarshalText(text []byte) error {
	for _, unit := range sizeUnits {
		digits, found := strings.CutSuffix(strings.ToLower(string(text)), strings.ToLower(unit.suffix))
		if n, err := strconv.ParseInt(strings.TrimSpace(digits), 10, 64); found && err == nil && n >= 0 && n <= math.MaxInt64/2/unit.bytes {
			s.Bytes = n * unit.bytes
			return nil
		}
	}
	return fmt.Errorf(`%q is not a size such as "500MB" or "2GiB"`, text)
}
