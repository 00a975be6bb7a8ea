package bench

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// side is one contender. Its argument counts the runs from 0.
type side struct {
	name string
	run  func(n int) (sample, error)
}

// result is a side's runs, or its first failure.
type result struct {
	name    string
	samples []sample
	err     error
}

// compare runs the sides in turns, and prints their medians.
func (r *run) compare(title string, runs int, sides ...side) []result {
	r.notef("%s", title)
	results := make([]result, len(sides))
	for n := range runs {
		for turn := range sides {
			i := (turn + n) % len(sides) // so that no side is always first
			if res := &results[i]; res.err == nil {
				s, err := sides[i].run(n)
				*res = result{sides[i].name, append(res.samples, s), err}
			}
		}
	}
	r.printResults(title, results...)
	return results
}

func (res result) median(unit unit, of func(sample) float64) figure {
	if res.err != nil {
		return failure(fmt.Errorf("%s: %w", res.name, res.err))
	}
	values := make([]float64, len(res.samples))
	for i, s := range res.samples {
		values[i] = of(s)
	}
	slices.Sort(values)
	return figure{value: (values[(len(values)-1)/2] + values[len(values)/2]) / 2, unit: unit}
}

func (res result) wall() figure {
	return res.median(inSeconds, func(s sample) float64 { return s.Wall.Seconds() })
}

func (res result) user() figure {
	return res.median(inSeconds, func(s sample) float64 { return s.User.Seconds() })
}

func (res result) system() figure {
	return res.median(inSeconds, func(s sample) float64 { return s.System.Seconds() })
}

func (res result) peak() figure {
	return res.median(inBytes, func(s sample) float64 { return float64(s.PeakBytes) })
}

func (res result) bytes() figure {
	return res.median(inBytes, func(s sample) float64 { return float64(s.traffic.Bytes) })
}

func (res result) requests() figure {
	return res.median(asCount, func(s sample) float64 { return float64(len(s.traffic.Requests)) })
}

func (res result) records() figure {
	return res.median(asCount, func(s sample) float64 { return float64(s.records) })
}

// faster fails if either did, since the one that failed might have been it.
func faster(a, b result) result {
	if a.err != nil || b.err == nil && a.wall().value <= b.wall().value {
		return a
	}
	return b
}

type unit int

const (
	asRatio unit = iota
	asCount
	inSeconds
	inBytes
)

// figure is a measured number, or the reason why there is none.
type figure struct {
	value float64
	unit  unit
	err   error
}

func failure(err error) figure { return figure{err: err} }

func (f figure) over(other figure) figure {
	if err := cmp.Or(f.err, other.err); err != nil {
		return failure(err)
	}
	if other.value == 0 {
		return failure(fmt.Errorf("%s was to be compared with nothing", f))
	}
	return figure{value: f.value / other.value}
}

func (f figure) times(factor float64) figure {
	f.value *= factor
	return f
}

func (f figure) String() string {
	switch {
	case f.err != nil:
		return "failed"
	case f.unit == asCount:
		return fmt.Sprintf("%.0f", f.value)
	case f.unit == inSeconds && f.value < 1:
		return fmt.Sprintf("%.1f ms", f.value*float64(time.Second/time.Millisecond))
	case f.unit == inSeconds:
		return fmt.Sprintf("%.2f s", f.value)
	case f.unit == inBytes && f.value < 1e7:
		return fmt.Sprintf("%.1f kB", f.value/1e3)
	case f.unit == inBytes:
		return fmt.Sprintf("%.0f MB", f.value/1e6)
	}
	return fmt.Sprintf("%.3g", f.value)
}
