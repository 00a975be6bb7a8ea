package bench

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/state/store/s3test"
)

const (
	smallBucketNames = 2000
	// mostBucketReleases are enough for one of them to write the small ledger's base again.
	mostBucketReleases = 60
)

// bucketSection releases one build at a time with the tree and the ledger in buckets, which are
// on loopback with no delay. Each release is a new process, and nothing of the ledger stays on disk.
func bucketSection(r *run) error {
	rows := [][]string{{"Names", "Time", "Requests", "Tree up", "Tree down", "Ledger up", "Ledger down", "Most ledger up"}}
	for _, names := range slices.Compact([]int{min(smallBucketNames, r.Names), r.Names}) {
		config := synth.Config{Seed: r.Seed, Names: names, Records: r.Records * names / r.Names}
		row, err := r.releaseInBuckets(config)
		if err != nil {
			return err
		}
		rows = append(rows, row)
	}
	r.printTable("One release with a ledger in a bucket, with repodata.json (medians)", rows)
	return nil
}

func (r *run) releaseInBuckets(config synth.Config) (row []string, err error) {
	server := s3test.New()
	defer server.Close()
	c := &channel{config: config}
	if c.input, err = r.input("channel", config, config.WriteChannel); err != nil {
		return nil, err
	}
	bins := map[bool]int{false: r.Bins}[config.Names <= smallBucketNames]
	if c.dir, err = r.newRepo(bins, "--store", "s3://public/c", "--ledger", "s3://private/c", "--s3-endpoint", server.URL); err != nil {
		return nil, err
	}
	r.notef("publishing %d names to a bucket", config.Names)
	if _, err = r.tufshard("publish", "--repo", c.dir, c.input); err != nil {
		return nil, err
	}
	var times result
	var counts [5][]float64 // requests, and bytes in the order of the table
	for i, rebased := 0, config.Names > smallBucketNames; i < r.Runs || !rebased && i < mostBucketReleases; i++ {
		server.TakeRequests()
		got, err := r.release(c, i*37%config.Names)
		if err != nil {
			return nil, err
		}
		var sums [len(counts)]float64
		for _, request := range server.TakeRequests() {
			rebased = rebased || request.Method == http.MethodPut && strings.Contains(request.Key, "ledger-base")
			column := map[bool]int{false: 1, true: 3}[strings.HasPrefix(request.Key, "private")]
			sums[0], sums[column], sums[column+1] = sums[0]+1, sums[column]+float64(request.Up), sums[column+1]+float64(request.Down)
		}
		times.samples = append(times.samples, got)
		for n, sum := range sums {
			counts[n] = append(counts[n], sum)
		}
	}
	row = []string{fmt.Sprint(config.Names), times.wall().String()}
	for n, values := range counts {
		slices.Sort(values)
		row = append(row, figure{value: values[len(values)/2], unit: map[bool]unit{true: asCount, false: inBytes}[n == 0]}.String())
	}
	up, down := slices.Max(counts[3]), slices.Max(counts[4])
	if config.Names == smallBucketNames {
		r.target("the most ledger that a release on 2,000 names moves one way", figure{value: max(up, down), unit: inBytes}, 5e6)
	}
	return append(row, figure{value: up, unit: inBytes}.String()), nil
}
