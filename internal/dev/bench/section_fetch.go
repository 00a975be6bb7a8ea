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
	lossy     = link.Shape{RoundTrip: 30 * time.Millisecond, Megabits: 100, Loss: 0.01}
	lan       = link.Shape{RoundTrip: 2 * time.Millisecond, Megabits: 1000}
)

// closureSize chooses one of run.roots.
type closureSize int

const (
	small closureSize = iota
	typical
	large
)

func (r *run) roots() [3]string {
	if r.Real == "" {
		return [3]string{synth.Name(40), synth.Name(190), synth.Name(smallNames - 1)}
	}
	return [3]string{"python", "jupyterlab", "qgis"}
}

type fetchCase struct {
	root        closureSize
	shape       link.Shape
	http1, warm bool
	// also are the clients beside tufshard and the two unsigned ones.
	also []int
	// The targets are ours over the faster unsigned client's.
	maxTime, maxVolume float64
}

// maxProxyTime is the target for py-rattler through a cold proxy, over py-rattler alone.
const maxProxyTime = 0.95

var fetchCases = []fetchCase{
	{root: small, shape: broadband, also: []int{stockTUF, coldProxy, warmProxy}, maxTime: 0.5, maxVolume: 0.15},
	typical: {root: typical, shape: broadband, also: []int{stockTUF}, maxTime: 0.6, maxVolume: 0.5},
	{root: large, shape: broadband, also: []int{stockTUF, coldProxy, warmProxy}, maxTime: 0.8, maxVolume: 0.85},
	{root: large, shape: broadband, http1: true, maxTime: 1},
	{root: typical, shape: distant, maxTime: 0.5},
	{root: large, shape: distant},
	{root: typical, shape: lossy},
	{root: large, shape: lossy},
	{root: typical, shape: lan},
	{root: large, shape: lan},
	{root: typical, shape: broadband, warm: true, maxTime: 0.6, maxVolume: 0.05},
}

func (r *run) titleOf(c fetchCase) string {
	title := fmt.Sprintf("%s, %d ms, %.0f Mbit", r.roots()[c.root], c.shape.RoundTrip.Milliseconds(), c.shape.Megabits)
	if c.shape.Loss > 0 {
		title += fmt.Sprintf(", %.0f%% loss", 100*c.shape.Loss)
	}
	if c.http1 {
		title += ", HTTP/1.1"
	}
	if c.warm {
		title += ", warm after 100 releases"
	}
	return title
}

func fetchSection(r *run) error {
	s, err := r.serve(r.big())
	if err != nil {
		return err
	}
	defer s.Close()
	var groups []chartGroup
	for _, c := range fetchCases {
		results, err := r.fetch(s, r.titleOf(c), c)
		if err != nil {
			return err
		}
		if len(c.also) > 0 {
			groups = append(groups, chartGroup{r.titleOf(c), results})
		}
	}
	r.printScenario(groups[typical].results[ours], s.bins)
	return r.drawChart(groups)
}

// agedSection has only the real names, where an index costs unsigned clients little.
func agedSection(r *run) error {
	input, err := r.Real, error(nil)
	if config := (synth.Config{Seed: r.Seed, Names: 2000, Records: 45_000}); input == "" {
		input, err = r.input("channel", config, config.WriteChannel)
	}
	if err != nil {
		return err
	}
	s, err := r.serve(r.publishedFrom(input, 0))
	if err != nil {
		return err
	}
	defer s.Close()
	c := fetchCase{root: large, shape: broadband, maxTime: 0.95}
	_, err = r.fetch(s, r.titleOf(c)+", unpadded", c)
	for n := 0; n < 6 && err == nil; n++ {
		_, err = r.tufshard("key", "rotate", "content", "--repo", s.dir)
	}
	if c.maxTime = 1; err == nil {
		_, err = r.fetch(s, r.titleOf(c)+", unpadded, after six rotations", c)
	}
	return err
}

// fetch compares the clients of a case, and states its targets.
func (r *run) fetch(s served, title string, c fetchCase) ([]result, error) {
	if c.http1 {
		s.url = link.HTTP1URL
	}
	sides, err := r.fetchSides(s, c)
	if err == nil {
		err = s.SetShape(c.shape)
	}
	if err != nil {
		return nil, err
	}
	results := r.compare("fetch "+title, r.Runs, sides...)
	target := func(name string, got figure, limit float64) {
		if r.Real == "" { // the targets are set for real closures only
			limit = noTarget
		}
		r.target(name, got, limit)
	}
	theirs := faster(results[leanGo], results[rattler])
	target("fetch "+title+": time ÷ "+theirs.name, results[ours].wall().over(theirs.wall()), c.maxTime)
	target("the same: bytes", results[ours].bytes().over(theirs.bytes()), c.maxVolume)
	if len(results) > warmProxy {
		target("the same: py-rattler through a cold proxy ÷ alone", results[coldProxy].wall().over(results[rattler].wall()), maxProxyTime)
		target("the same: through a warm proxy", results[warmProxy].wall().over(results[rattler].wall()), noTarget)
	}
	return results, nil
}

func (r *run) fetchSides(s served, c fetchCase) (sides []side, err error) {
	root := r.roots()[c.root]
	if err := s.SetShape(link.Shape{}); err != nil {
		return nil, err
	}
	records, err := r.recordsOf(s, root)
	if err != nil {
		return nil, err
	}
	for _, i := range append([]int{ours, leanGo, rattler}, c.also...) {
		client := r.clients(s)[i]
		contender := r.cold(s, client, root)
		if c.warm {
			contender = r.warmed(s, client, root)
		}
		sides = append(sides, finding(records, i, contender))
	}
	if c.warm {
		err = r.releaseUnrelated(s)
	}
	for _, contender := range sides[:rattler+1] {
		_, _ = contender.run(r.Runs) // reads the files into memory; a failure will repeat
	}
	return sides, err
}

// warmed fills a cache for each run now, and returns a side that uses them.
func (r *run) warmed(s served, c client, root string) side {
	caches := make([]string, r.Runs+1)
	var err error
	for n := 0; n < len(caches) && err == nil; n++ {
		if caches[n], err = r.newDir("cache"); err == nil {
			_, err = s.counting(func() (sample, error) { return c.fetch(caches[n], root) })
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
		if err == nil && got.records != records && (client == leanGo || client == stockTUF || got.records == 0) {
			err = fmt.Errorf("it found %d records, and tufshard %d", got.records, records)
		}
		return got, err
	}}
}
