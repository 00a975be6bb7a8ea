package bench

import (
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// client fetches one name's closure into a cache.
type client struct {
	name  string
	fetch func(cache, root string) (sample, error)
}

// The order of run.clients, and so of their results.
const (
	ours = iota
	leanGo
	rattler
	stockTUF
	coldProxy
	warmProxy
)

func (r *run) clients(s served) []client {
	counted := func(got sample, err error) (sample, error) {
		if err == nil {
			got.records, err = strconv.ParseInt(strings.TrimSpace(got.stdout), 10, 64)
		}
		return got, err
	}
	proxied := func(side string) func(cache, root string) (sample, error) {
		return func(cache, root string) (sample, error) {
			return r.python(side, cache, root, r.program("tufshard"), "proxy", "--listen", "127.0.0.1:0",
				"--channel", s.url, "--root", s.root(), "--cache", filepath.Join(cache, "proxy"))
		}
	}
	return []client{
		ours: {"tufshard", func(cache, root string) (sample, error) {
			return r.tufshard(s.consumer("fetch", cache, "--refresh", root)...)
		}},
		leanGo: {"unsigned, lean Go", func(cache, root string) (sample, error) {
			return counted(r.measure(r.program("unsigned"), s.url, cache, root))
		}},
		rattler: {"unsigned, py-rattler", func(cache, root string) (sample, error) {
			return r.python("rattler_fetch", s.url, cache, root)
		}},
		stockTUF: {"stock go-tuf per name", func(cache, root string) (sample, error) {
			return counted(r.measure(r.program("stocktuf"), s.url, cache, root, s.root()))
		}},
		coldProxy: {"py-rattler, cold proxy", proxied("cold_proxy")},
		warmProxy: {"py-rattler, warm proxy", proxied("warm_proxy")},
	}
}

// cold is a client with a new cache at every run.
func (r *run) cold(s served, c client, root string) side {
	return side{c.name, func(int) (sample, error) {
		cache, err := r.newDir("cache")
		if err != nil {
			return sample{}, err
		}
		return s.counting(func() (sample, error) { return c.fetch(cache, root) })
	}}
}

// recordsOf counts the records that tufshard fetches, in a run that is not timed.
func (r *run) recordsOf(s served, root string) (int64, error) {
	dir, err := r.newDir("output")
	if err != nil {
		return 0, err
	}
	output := filepath.Join(dir, "output")
	fetch := s.consumer("fetch", filepath.Join(dir, "cache"), "--output", output, root)
	if _, err := s.counting(func() (sample, error) { return r.tufshard(fetch...) }); err != nil {
		return 0, err
	}
	return countRecords(output)
}

// countRecords reads every repodata.json of a channel folder.
func countRecords(dir string) (count int64, err error) {
	subdirs, err := os.ReadDir(dir)
	for _, subdir := range subdirs {
		text, err := os.ReadFile(filepath.Join(dir, subdir.Name(), "repodata.json"))
		if err != nil {
			continue // not a subdir; the caller checks the total
		}
		var repodata struct {
			TarBz2 map[string]jsontext.Value `json:"packages"`
			Conda  map[string]jsontext.Value `json:"packages.conda"`
		}
		if err := json.Unmarshal(text, &repodata); err != nil {
			return 0, fmt.Errorf("%s in %s: %w", subdir.Name(), dir, err)
		}
		count += int64(len(repodata.TarBz2) + len(repodata.Conda))
	}
	return count, err
}
