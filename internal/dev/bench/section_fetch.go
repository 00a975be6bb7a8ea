package bench

import (
	"fmt"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

var (
	broadband = link.Shape{RoundTrip: 30 * time.Millisecond, Megabits: 100}
	distant   = link.Shape{RoundTrip: 100 * time.Millisecond, Megabits: 20}
)

type fetchCase struct {
	root               string
	shape              link.Shape
	warm               bool
	maxTime, maxVolume float64 // ours over the faster unsigned client's
}

func (c fetchCase) String() string {
	state := "cold"
	if c.warm {
		state = "warm after 100 releases"
	}
	return fmt.Sprintf("%s, %s, %d ms, %.0f Mbit", c.root, state, c.shape.RoundTrip.Milliseconds(), c.shape.Megabits)
}

// typicalCold is the mid-sized closure in run.fetchCases.
const typicalCold = 1

func (r *run) fetchCases() []fetchCase {
	if r.Real == "" { // the targets are set for real closures only
		small, typical := synth.Name(40), synth.Name(190)
		return []fetchCase{
			{root: small, shape: broadband}, {root: typical, shape: broadband}, {root: synth.Name(r.Names - 1), shape: broadband},
			{root: typical, shape: distant}, {root: typical, shape: broadband, warm: true},
		}
	}
	return []fetchCase{
		{"python", broadband, false, 0.7, 0.15},
		{"jupyterlab", broadband, false, 0.9, 0.5},
		{"qgis", broadband, false, 1.25, 0.85},
		{"jupyterlab", distant, false, 0.5, noTarget},
		{"jupyterlab", broadband, true, 0.6, 0.05},
	}
}

func fetchSection(r *run) error {
	s, err := r.serve(r.big())
	if err != nil {
		return err
	}
	defer s.Close()
	var groups []chartGroup
	for _, c := range r.fetchCases() {
		results, err := r.fetch(s, c)
		if err != nil {
			results = []result{{name: "tufshard", err: err}, {err: err}, {err: err}}
		}
		theirs := faster(results[leanGo], results[rattler])
		r.target("fetch "+c.String()+": time ÷ "+theirs.name, results[ours].wall().over(theirs.wall()), c.maxTime)
		r.target("the same: bytes", results[ours].bytes().over(theirs.bytes()), c.maxVolume)
		groups = append(groups, chartGroup{c.String(), results})
	}
	r.printScenario(groups[typicalCold].results[ours])
	return r.drawChart(groups)
}

func (r *run) fetch(s served, c fetchCase) ([]result, error) {
	s.SetShape(link.Shape{})
	records, err := r.closureSize(s, c.root)
	if err != nil {
		return nil, err
	}
	var sides []side
	for i, client := range r.clients(s) {
		contender := r.cold(s, client, c.root)
		if c.warm {
			contender = r.warmed(s, client, c.root)
		}
		sides = append(sides, finding(records, i, contender))
	}
	if c.warm {
		if err := r.releaseUnrelated(s); err != nil {
			return nil, err
		}
	}
	for _, contender := range sides {
		_, _ = contender.run(r.Runs) // fills the server's memory; a failure will repeat
	}
	s.SetShape(c.shape)
	return r.compare("fetch "+c.String(), r.Runs, sides...), nil
}

// warmed fills a cache for each run now, and returns a side that uses them.
func (r *run) warmed(s served, c client, root string) side {
	caches := make([]string, r.Runs+1)
	var err error
	for n := 0; n < len(caches) && err == nil; n++ {
		if caches[n], err = r.newDir("cache"); err == nil {
			_, err = c.fetch(caches[n], root)
		}
	}
	return side{c.name, func(n int) (sample, error) {
		if err != nil {
			return sample{}, err
		}
		return s.counting(func() (sample, error) { return c.fetch(caches[n], root) })
	}}
}

// finding fails a client that finds other records than tufshard. Only
// py-rattler may find fewer: it can skip what no spec matches.
func finding(records int64, client int, s side) side {
	return side{s.name, func(n int) (sample, error) {
		got, err := s.run(n)
		if client == ours {
			got.records = records
		}
		if err == nil && got.records != records && (client != rattler || got.records == 0) {
			err = fmt.Errorf("it found %d records, and tufshard %d", got.records, records)
		}
		return got, err
	}}
}
