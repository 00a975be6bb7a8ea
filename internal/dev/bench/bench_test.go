package bench

import (
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/internal/dev/bench/usage"
)

func TestMediansVerdictsAndFailures(t *testing.T) {
	var out strings.Builder
	var order []string
	r := &run{out: &out, progress: io.Discard}
	taking := func(name string, times ...float64) side {
		return side{name, func(n int) (sample, error) {
			if order = append(order, name); n >= len(times) {
				return sample{}, errors.New("broke")
			}
			return sample{Usage: usage.Usage{Wall: seconds(times[n])}}, nil
		}}
	}
	results := r.compare("title", 3, taking("a", 9, 1, 2), taking("b", 4, 4, 5), taking("c<", 1))
	if want := strings.Fields("a b c< b c< a a b"); !slices.Equal(order, want) {
		t.Errorf("ran %v", order)
	}
	a, b, broken := results[0], results[1], results[2]
	r.target("under", a.wall().over(b.wall()), 0.5)
	r.target("over", b.wall().over(faster(b, a).wall()), 1.9)
	r.target("left", a.wall().over(faster(broken, b).wall()), 9)
	r.target("right", a.wall().over(faster(b, broken).wall()), 9)
	r.printTargets()
	for _, want := range []string{
		"| a | 2.00 s |", "| c< | failed |", "| under | 0.5 | ≤ 0.5 | met |", "| over | 2 | ≤ 1.9 | MISSED |",
		"| left |  |  | FAILED: c<: broke |", "| right |  |  | FAILED: c<: broke |",
	} {
		if !strings.Contains(out.String(), want) || !r.failed {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
	var svg struct {
		Texts []string `xml:"text"`
	}
	err := xml.Unmarshal(chart([]chartGroup{{"title", results}}), &svg)
	if err != nil || !slices.Contains(svg.Texts, "failed") || !slices.Contains(svg.Texts, "2.00 s") {
		t.Errorf("the chart has %q, %v", svg.Texts, err)
	}
}

func TestScenario(t *testing.T) {
	var out strings.Builder
	r := &run{out: &out, Options: Options{Names: 30_000, Records: 1_000_000}}
	r.printScenario(result{samples: []sample{{traffic: link.Traffic{Bytes: 14_400 + 400, Requests: []link.Request{
		{Path: layout.Top.Bundle(), Status: 200, Body: 9900},
		{Path: layout.Compressed(layout.Top.Role("bin-0a", 1)), Status: 200, Body: 400},
		{Path: layout.Package("shards-x").Bundle(), Status: 200, Body: 900},
		{Path: layout.Shard("noarch", [32]byte{}), Status: 200, Body: 3200},
	}}}}}, 4096)
	// Five top-level bundles of 10 kB, and 50 times a bin of 0.5 kB and a bundle of 1 kB.
	if !strings.Contains(out.String(), "| tufshard, worked out | 125.0 kB |") {
		t.Error(&out)
	}
}
