package parallel

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var (
	numbers      = []int{5, 4, 3, 2, 1, 0}
	errOdd, errs = errors.New("odd"), []error{errors.New("a"), errors.New("b")}
)

func slowDouble(_ context.Context, n int) (int, error) {
	time.Sleep(time.Duration(n) * time.Second)
	return 2 * n, nil
}

func TestResultsKeepTheOrderOfTheItems(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		want := []int{10, 8, 6, 4, 2, 0}
		if got, err := Map(t.Context(), 3, numbers, slowDouble); err != nil || !slices.Equal(got, want) {
			t.Errorf("Map: %v, %v", got, err)
		}
		var got []int
		err := InOrder(t.Context(), numbers, 3, slowDouble, func(_, doubled int) error { got = append(got, doubled); return nil })
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("InOrder: %v, %v", got, err)
		}
	})
}

func TestWorkersAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		_, err := Map(t.Context(), 2, []int{1, 1, 1, 1, 1, 1}, slowDouble)
		if took := time.Since(began); err != nil || took != 3*time.Second {
			t.Errorf("six seconds of work took two workers %s: %v", took, err)
		}
	})
}

func TestEachStopsAtTheFirstError(t *testing.T) {
	var calls atomic.Int64
	err := Each(t.Context(), 1, numbers, func(context.Context, int, int) error { calls.Add(1); return errOdd })
	if !errors.Is(err, errOdd) || calls.Load() != 1 {
		t.Errorf("%d calls: %v", calls.Load(), err)
	}
}

func TestMapAllHidesNoFailure(t *testing.T) {
	got, err := MapAll(t.Context(), 1, []int{0, 1}, func(_ context.Context, n int) (int, error) { return n + 1, errs[n] })
	if !errors.Is(err, errs[0]) || !errors.Is(err, errs[1]) || !slices.Equal(got, []int{1, 2}) {
		t.Errorf("%v, %v", got, err)
	}
}

func TestWorkLeftUndoneIsAnError(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := MapAll(ctx, 2, numbers, slowDouble); !errors.Is(err, context.Canceled) {
		t.Errorf("MapAll: %v", err)
	}
	if _, err := Map(ctx, 2, numbers, slowDouble); !errors.Is(err, context.Canceled) {
		t.Errorf("Map: %v", err)
	}
}
