// Package fault gives errors the kinds that decide the program's exit code.
package fault

import (
	"errors"
	"fmt"
)

// Kind is a class of failure. Test for one with errors.Is.
type Kind int

// The value of each kind is its exit code.
const (
	// Other is what KindOf gives for an error of no kind.
	Other        Kind = 1
	Input        Kind = 2
	Verification Kind = 3
	Expired      Kind = 4
	NotFound     Kind = 5
	Unavailable  Kind = 6
)

func (k Kind) Error() string {
	return map[Kind]string{
		Other:        "failed",
		Input:        "bad input",
		Verification: "verification failed",
		Expired:      "metadata has expired",
		NotFound:     "no such package",
		Unavailable:  "channel unavailable",
	}[k]
}

type classified struct {
	kind Kind
	error
}

func (c classified) Unwrap() []error { return []error{c.kind, c.error} }

// Errorf is fmt.Errorf for an error of this kind.
func (k Kind) Errorf(format string, args ...any) error {
	return classified{k, fmt.Errorf(format, args...)}
}

// Wrap gives err this kind and leaves its text alone. Nil stays nil.
func (k Kind) Wrap(err error) error {
	if err == nil {
		return nil
	}
	return classified{k, err}
}

// KindOf is the gravest kind in err, so that an attack on one package is never
// hidden behind a lesser failure of another. It is 0 for nil.
func KindOf(err error) Kind {
	if err == nil {
		return 0
	}
	for _, kind := range []Kind{Verification, Expired, Unavailable, NotFound, Input} {
		if errors.Is(err, kind) {
			return kind
		}
	}
	return Other
}

// ExitCode is for ending the program, and decides nothing else.
func ExitCode(err error) int { return int(KindOf(err)) }
