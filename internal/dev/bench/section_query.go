package bench

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/closure"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

func querySection(r *run) error {
	s, err := r.serve(r.big())
	if err != nil {
		return err
	}
	defer s.Close()
	cache, err := r.newDir("cache")
	if err != nil {
		return err
	}
	index := side{"tufshard index", func(int) (sample, error) {
		return s.counting(func() (sample, error) { return r.tufshard(s.consumer("index", cache, "--refresh")...) })
	}}
	if built := r.compare("build the search index", 1, index)[0]; built.err != nil {
		return built.err
	}
	r.searches(s, cache)
	if err := r.releaseUnrelated(s); err != nil {
		return err
	}
	updated := r.compare("update the search index after 100 releases", 1, index)[0]
	r.target("index update: bytes without shards ÷ full indexes", updated.median(inBytes, bytesWithoutShards).over(indexBytes(s.channel)), 0.05)
	return nil
}

func (r *run) searches(s served, cache string) {
	common, popular := synth.Name(r.Names/200), synth.Name(0)
	var sides []side
	for _, query := range [][2]string{
		{"search", common + " >=0"}, {"search", "*" + common[len(common)/2:] + "*"}, {"whoneeds", common + " <2"}, {"whoneeds", popular},
	} {
		sides = append(sides, side{query[0] + " '" + query[1] + "'", func(int) (sample, error) {
			got, err := s.counting(func() (sample, error) { return r.tufshard(s.consumer(query[0], cache, query[1])...) })
			if got.records = int64(strings.Count(got.stdout, "\n")); err == nil && got.records == 0 {
				err = errors.New("it found nothing")
			}
			got.stdout = ""
			return got, err
		}})
	}
	python := r.compare("load the same repodata.json", r.SlowRuns, side{"Python's json.load", func(int) (sample, error) {
		return r.python(append([]string{"json_load", s.input}, closure.Subdirs...)...)
	}})[0]
	for _, res := range r.compare("search and whoneeds (records are lines printed)", r.Runs, sides...) {
		r.target(res.name+": time ÷ json.load", res.wall().over(python.wall()), 1.0/50)
		r.target("the same: peak memory, with the mapped index", res.peak(), gigabyte/10)
	}
}

func bytesWithoutShards(s sample) float64 {
	bytes := s.traffic.Bytes
	for _, request := range s.traffic.Requests {
		if kindOf(request.Path) == shardFile {
			bytes -= request.Body
		}
	}
	return float64(bytes)
}

func indexBytes(c *channel) figure {
	total := figure{unit: inBytes}
	for _, subdir := range closure.Subdirs {
		info, err := os.Stat(filepath.Join(c.public(), layout.Index(subdir)))
		if err != nil {
			return failure(err)
		}
		total.value += float64(info.Size())
	}
	return total
}
