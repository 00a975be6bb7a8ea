package storetest

import (
	"errors"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/state/store"
)

func TestEachWriteAndDeleteFailsInTurn(t *testing.T) {
	for n, want := range [][]string{1: nil, {"a"}, {"a", "b"}, {"a", "b", "c"}, {"b", "c"}, {"c"}} {
		if n == 0 {
			continue
		}
		folder, err := store.OpenFolder(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		recorder := Record(folder)
		failing := FailAt(recorder, n)
		err = errors.Join(
			failing.Write(t.Context(), [][]store.File{{{Path: "a"}, {Path: "b"}}, {{Path: "c"}}}, nil),
			failing.Delete(t.Context(), []string{"a", "b"}))
		if errors.Is(err, ErrInjected) != (n <= 5) || failing.Failed() != (n <= 5) {
			t.Errorf("%d: %v", n, err)
		}
		var got []string
		err = folder.List(t.Context(), "", func(e store.Entry) error { got = append(got, e.Path); return nil })
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%d: %v, %v", n, got, err)
		}
		if steps := append(recorder.Written(), recorder.Deleted()...); !slices.Equal(steps, []string{"a", "b", "c", "a", "b"}[:n-1]) {
			t.Errorf("%d: recorded %v", n, steps)
		}
	}
}
