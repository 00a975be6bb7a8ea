package config

import (
	"fmt"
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
