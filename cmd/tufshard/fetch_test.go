package main

import (
	"bytes"
	"context"
	"encoding/json/v2"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/server/static"
)

// servedChannel is a real repo behind the real server.
type servedChannel struct {
	t                *testing.T
	repo, url, cache string
}

func newServedChannel(t *testing.T, bins int) servedChannel {
	s := servedChannel{t: t, repo: filepath.Join(t.TempDir(), "repo"), cache: t.TempDir()}
	s.run("init", s.repo, "--no-passphrase", "--no-repodata-json", "--bins", strconv.Itoa(bins))
	handler, err := static.Folder(filepath.Join(s.repo, "public"))
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s servedChannel) run(args ...string) {
	if out, err := exec.Command("tufshard", args...).CombinedOutput(); err != nil {
		s.t.Fatalf("%v: %s", err, out)
	}
}

func (s servedChannel) fetch(ctx context.Context, args ...string) (report fetchReport, err error) {
	command := exec.CommandContext(ctx, "tufshard", append([]string{"fetch", "--json", "--subdir", "linux-64",
		"--channel", s.url, "--root", filepath.Join(s.repo, "root.json"), "--cache", s.cache}, args...)...)
	command.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	var stderr bytes.Buffer
	command.Stderr = &stderr
	out, err := command.Output()
	if err != nil {
		return report, fmt.Errorf("%w: %s", err, &stderr)
	}
	return report, json.Unmarshal(out, &report)
}

// release publishes build n of app, which depends on a name that is new with it.
func (s servedChannel) release(n int) {
	record := `"%[1]s-1-%[2]d.conda":{"name":"%[1]s","version":"1","build":"%[2]d","build_number":%[2]d,"depends":[%[3]s]}`
	dependency := fmt.Sprint("lib", n)
	input := filepath.Join(s.t.TempDir(), "repodata.json")
	text := `{"packages.conda":{` + fmt.Sprintf(record, "app", n, strconv.Quote(dependency)) + "," + fmt.Sprintf(record, dependency, n, "") + "}}"
	if err := os.WriteFile(input, []byte(text), 0o644); err != nil {
		s.t.Fatal(err)
	}
	s.run("publish", "--repo", s.repo, "--subdir", "linux-64", input)
}

// watchVersions reads the trusted state until ctx ends, and returns how often a version rose.
func (s servedChannel) watchVersions(ctx context.Context) (rises int) {
	highest := map[string]int64{}
	for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		files, _ := filepath.Glob(filepath.Join(s.cache, "*", "channels", "*", "trust"))
		if len(files) == 0 {
			continue
		}
		text, _ := os.ReadFile(files[0])
		versions := map[string]int64{}
		for line := range strings.Lines(string(text)) {
			var record cache.Record
			if repo, value, _ := strings.Cut(line, " "); json.Unmarshal([]byte(value), &record) == nil {
				for role, seen := range record.Roles {
					versions[repo+" "+role] = seen.Version
				}
			}
		}
		for role, before := range highest {
			if len(text) > 0 && versions[role] < before {
				s.t.Errorf("%s went back from %d to %d", role, before, versions[role])
			} else if versions[role] > before {
				rises++
			}
		}
		maps.Copy(highest, versions)
	}
	return rises
}

func TestSixteenProcessesShareACacheWhileSomeAreKilled(t *testing.T) {
	s := newServedChannel(t, 4)
	s.release(0)
	publishing, stop := context.WithCancel(t.Context())
	watching, stopWatching := context.WithCancel(t.Context())
	rises := make(chan int, 1)
	go func() { rises <- s.watchVersions(watching) }()
	var workers sync.WaitGroup
	var killed atomic.Int32
	var usual atomic.Int64 // how long a fetch takes, so that kills land all over it
	for i := range 16 {
		workers.Go(func() {
			builds := 0
			for n := 0; n < 2 || publishing.Err() == nil; n++ {
				limit := time.Hour
				if i%4 == 0 {
					limit = rand.N(time.Duration(usual.Load()) + time.Millisecond)
				}
				ctx, cancel := context.WithTimeout(t.Context(), limit)
				began := time.Now()
				report, err := s.fetch(ctx, "app", "--refresh="+strconv.FormatBool(i%3 != 0))
				switch {
				case ctx.Err() != nil:
					killed.Add(1)
				case err != nil:
					t.Error(err)
				case report.Packages[0].Shards[0].Records < builds:
					t.Errorf("app went back from %d builds: %+v", builds, report)
				default:
					builds = report.Packages[0].Shards[0].Records
					usual.Store(int64(time.Since(began)))
				}
				cancel()
			}
		})
	}
	defer workers.Wait()
	defer stop()
	const releases = 4
	for n := range releases {
		s.release(n + 1)
	}
	stop()
	workers.Wait()
	report, err := s.fetch(t.Context(), "app", "--refresh")
	if stopWatching(); <-rises == 0 || killed.Load() == 0 || err != nil || report.Names != releases+2 {
		t.Errorf("after %d kills: %+v, %v", killed.Load(), report, err)
	}
}

type recordsByFile map[string]map[string]any

func readRecords(t *testing.T, file string) recordsByFile {
	var repodata struct {
		TarBz2 recordsByFile `json:"packages"`
		Conda  recordsByFile `json:"packages.conda"`
	}
	text, err := os.ReadFile(file)
	if err == nil {
		err = json.Unmarshal(text, &repodata)
	}
	if err != nil {
		t.Fatal(err)
	}
	maps.Copy(repodata.Conda, repodata.TarBz2)
	return repodata.Conda
}

func TestFetchRealClosures(t *testing.T) {
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	s, input := newServedChannel(t, 256), filepath.Join(data, "conda-forge")
	s.run("publish", "--repo", s.repo, input)
	published := map[string]recordsByFile{}
	for _, subdir := range []string{"linux-64", "noarch"} {
		published[subdir] = readRecords(t, filepath.Join(input, subdir, "repodata.json"))
	}
	for name, want := range map[string][3]int{"python": {34, 36, 589}, "numpy": {49, 51, 1027}, "jupyterlab": {179, 189, 2177}, "qgis": {421, 432, 5801}} {
		out, written := t.TempDir(), 0
		report, err := s.fetch(t.Context(), name, "--output", out)
		if err != nil {
			t.Fatal(err)
		}
		for subdir, originals := range published {
			for file, record := range readRecords(t, filepath.Join(out, subdir, "repodata.json")) {
				if written++; !reflect.DeepEqual(record, originals[file]) {
					t.Fatalf("%s/%s is %v, and was %v", subdir, file, record, originals[file])
				}
			}
		}
		if got := [3]int{report.Names, report.Shards, report.Records}; got != want || written != want[2] {
			t.Errorf("%s: got %v and wrote %d, want %v", name, got, written, want)
		}
	}
}
