package client

import (
	"errors"
	"strconv"
	"strings"
	"testing"
)

func TestAClosureHasAtMost100000Names(t *testing.T) {
	names := make([]string, 100_000)
	for i := range names {
		names[i] = strconv.Itoa(i)
	}
	w := newWalk(&Client{}, nil, "linux-64", true) // with no channel, a name costs no request
	w.add(t.Context(), names)
	w.add(t.Context(), names[:1])
	if result, err := w.result(nil); err != nil || len(result.Absent) != len(names) {
		t.Errorf("at the limit: %v", err)
	}
	w.add(t.Context(), []string{"one-more"})
	if _, err := w.result(nil); !errors.Is(err, ErrVerification) || !strings.Contains(err.Error(), "100000 names") {
		t.Errorf("past the limit: %v", err)
	}
}
