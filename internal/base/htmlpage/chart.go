package htmlpage

import (
	"maps"
	"math"
	"slices"
	"time"
)

const (
	day = 24 * time.Hour
	// horizon is where the axis ends. Later expiries are drawn there.
	horizon = 400 * day
	// soon is how near an expiry is drawn as a warning.
	soon = 3 * day
	// The axis, in percent of its width, has what has expired to the left of now.
	expiredAt, nowAt, endAt = 3, 7, 98
	// A bar's height in pixels.
	lowest, highest = 8, 26
)

// Expiry is some roles of one kind that expire at about one time.
type Expiry struct {
	Kind  string
	At    time.Time
	Count int
}

// Chart shows coming expiries, with a lane for each kind of role.
type Chart struct {
	Now   time.Time
	Ticks []Tick
	Lanes []Lane
}

// Tick is a labelled place on the axis.
type Tick struct {
	X     int
	Label string
}

// Lane is one kind of role. Its Expiry has the first time, and the whole count.
type Lane struct {
	Expiry
	// Tone is bad, warn or good.
	Tone string
	Bars []Bar
}

// Bar is the expiries that fall on one place of the axis.
type Bar struct {
	Expiry
	Tone         string
	X, Y, Height int
}

// NewChart puts the lane that expires first at the top.
func NewChart(now time.Time, expiries []Expiry) Chart {
	chart := Chart{Now: now, Ticks: []Tick{{nowAt, "now"}}}
	for _, tick := range []struct {
		days  time.Duration
		label string
	}{{1, "day"}, {7, "week"}, {30, "month"}, {90, "90 d"}, {365, "year"}} {
		chart.Ticks = append(chart.Ticks, Tick{place(tick.days * day), tick.label})
	}
	var kinds []string
	byKind := map[string][]Expiry{}
	for _, e := range slices.SortedStableFunc(slices.Values(expiries), func(a, b Expiry) int { return a.At.Compare(b.At) }) {
		if byKind[e.Kind] == nil {
			kinds = append(kinds, e.Kind)
		}
		byKind[e.Kind] = append(byKind[e.Kind], e)
	}
	for _, kind := range kinds {
		chart.Lanes = append(chart.Lanes, newLane(now, byKind[kind]))
	}
	return chart
}

func newLane(now time.Time, sorted []Expiry) Lane {
	lane := Lane{Expiry: Expiry{Kind: sorted[0].Kind, At: sorted[0].At}, Tone: tone(sorted[0].At.Sub(now))}
	bars, most := map[int]Bar{}, 1
	for _, e := range sorted {
		x := place(e.At.Sub(now))
		bar, ok := bars[x]
		if !ok {
			bar = Bar{Expiry: Expiry{Kind: e.Kind, At: e.At}, Tone: tone(e.At.Sub(now)), X: x}
		}
		bar.Count += e.Count
		bars[x], most, lane.Count = bar, max(most, bar.Count), lane.Count+e.Count
	}
	for _, x := range slices.Sorted(maps.Keys(bars)) {
		bar := bars[x]
		bar.Height = lowest + (highest-lowest)*bar.Count/most
		bar.Y = highest + 6 - bar.Height
		lane.Bars = append(lane.Bars, bar)
	}
	return lane
}

// place is logarithmic, so that hours and months can both be told apart.
func place(ahead time.Duration) int {
	if ahead < 0 {
		return expiredAt
	}
	scale := func(d time.Duration) float64 { return math.Log1p(d.Hours() / 12) }
	return nowAt + int((endAt-nowAt)*scale(min(ahead, horizon))/scale(horizon))
}

func tone(ahead time.Duration) string {
	switch {
	case ahead < 0:
		return "bad"
	case ahead < soon:
		return "warn"
	}
	return "good"
}
