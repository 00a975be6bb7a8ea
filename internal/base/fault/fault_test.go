package fault

import (
	"errors"
	"fmt"
	"io"
	"testing"
)

func TestExitCodeIsOfTheGravestKind(t *testing.T) {
	for want, err := range map[int]error{
		0: Input.Wrap(nil),
		1: io.EOF,
		2: fmt.Errorf("reading: %w", Input.Wrap(io.EOF)),
		3: errors.Join(NotFound.Errorf("a"), Expired.Errorf("b"), Verification.Errorf("c")),
		6: errors.Join(NotFound.Errorf("a"), Unavailable.Errorf("b")),
	} {
		if got := ExitCode(err); got != want {
			t.Errorf("%v: exit %d, want %d", err, got, want)
		}
	}
}
