package bench

import (
	"fmt"
	"math"
	"net/http"
	"path"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
)

type fileKind int

const (
	otherFile fileKind = iota
	topBundle
	binFile
	packageBundle
	shardFile
	fileKinds
)

func kindOf(file string) fileKind {
	role, _, _ := layout.Versioned(file)
	switch {
	case file == layout.Top.Bundle():
		return topBundle
	case strings.HasPrefix(role, "bin"):
		return binFile
	case path.Base(file) == path.Base(layout.Top.Bundle()):
		return packageBundle
	case path.Base(path.Dir(file)) == "shards":
		return shardFile
	}
	return otherFile
}

// meanSizes is what a file of each kind cost on the wire, with an even share
// of all that was no such file's body: handshakes, headers and hints.
func meanSizes(s sample) (sizes [fileKinds]float64) {
	var counts [fileKinds]float64
	overhead, files := float64(s.traffic.Bytes), 0.0
	for _, request := range s.traffic.Requests {
		if kind := kindOf(request.Path); kind != otherFile && request.Status == http.StatusOK {
			sizes[kind] += float64(request.Body)
			counts[kind]++
			overhead -= float64(request.Body)
			files++
		}
	}
	for kind := topBundle; kind < fileKinds; kind++ {
		sizes[kind] = sizes[kind]/max(counts[kind], 1) + overhead/files
	}
	return sizes
}

// The scale-out draft's scenario, and what it leaves open.
const (
	draftTargets      = 5_000_000
	draftReleases     = 60 * 60 * 24 * 7 // a week
	draftDependencies = 50
	newNamesPerWeek   = 70
	binRenewalDays    = 45
	timestampsPerWeek = 2
)

// printScenario extrapolates from one cold fetch. It keeps that channel's
// records per name and names per bin, and lets the top-level bundle grow with the bins.
func (r *run) printScenario(cold result, measuredBins int) {
	if cold.err != nil {
		return
	}
	size, growth := meanSizes(cold.samples[0]), draftTargets/float64(r.Records)
	names, bins, top := float64(r.Names)*growth, float64(measuredBins)*growth, size[topBundle]*growth
	staleBins := min(1, 1-math.Pow(1-1/bins, newNamesPerWeek)+7.0/binRenewalDays)
	week := func(fetches float64) float64 {
		bundles := min(fetches, timestampsPerWeek+draftReleases/names)
		return fetches*top + draftDependencies*(staleBins*size[binFile]+bundles*size[packageBundle])
	}
	bytes := func(n float64) string { return figure{value: n, unit: inBytes}.String() }
	r.printTable("The draft's scenario: 5 million targets, 60 releases a minute, 50 dependencies", [][]string{
		{"TUF metadata", "At first", "Then"},
		{"the draft, hashed bins", "10 MB", "10 MB every five hours"},
		{"the draft, sub-repos", "7 MB", "0.9 MB a week"},
		{
			"tufshard, worked out", bytes(top + draftDependencies*(size[binFile]+size[packageBundle])),
			fmt.Sprintf("%s a week if it fetches weekly, %s if daily", bytes(week(1)), bytes(week(7))),
		},
	})
	r.printf("\nMeasured on the wire: the top-level bundle %s at %d bins, a bin %s, a package's bundle %s, a shard %s (not counted).\n",
		bytes(size[topBundle]), measuredBins, bytes(size[binFile]), bytes(size[packageBundle]), bytes(size[shardFile]))
	r.printf("Assumed: %.0f names in %.0f bins, releases spread evenly, %d new names a week, and the default lifetimes.\n",
		names, bins, newNamesPerWeek)
}
