//go:build interop && unix

package main

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/dev/load"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// testBucket also gives the test server's keys to every process that the test starts.
func testBucket(t *testing.T) (location string, options store.S3Options) {
	location, options = storetest.Bucket(t)
	t.Setenv("AWS_ACCESS_KEY_ID", options.AccessKey)
	t.Setenv("AWS_SECRET_ACCESS_KEY", options.SecretKey)
	t.Setenv("AWS_REGION", options.Region)
	return location, options
}

// balancer sends each request to the next process, and gives up on one that is silent.
type balancer struct {
	processes []*load.Process
	next      atomic.Int64
	network   http.Transport
}

func (b *balancer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.URL.Host = strings.TrimPrefix(b.processes[int(b.next.Add(1))%len(b.processes)].URL, "http://")
	return b.network.RoundTrip(r)
}

// signer returns the process that River has given the job of signing.
func (s *site) signer(database string, among []*load.Process) (found *load.Process) {
	conn, err := pgx.Connect(s.Context(), database)
	s.check(err)
	defer conn.Close(s.Context())
	s.eventually("a process is signing", func() bool {
		var id string
		_ = conn.QueryRow(s.Context(), `SELECT attempted_by[cardinality(attempted_by)] FROM river_job
			WHERE queue = 'advance' AND state = 'running' ORDER BY id DESC LIMIT 1`).Scan(&id)
		for _, p := range among {
			if strings.Contains(id, fmt.Sprintf("-%d-", p.PID())) {
				found = p
			}
		}
		return found != nil
	})
	return found
}

func TestInteropServiceOnManyMachines(t *testing.T) {
	const duration, lease = 20 * time.Second, 5 * time.Second
	bucket, options := testBucket(t)
	database := ledgertest.Postgres(t)
	s := newSite(t, "--ledger", database, "--store", bucket, "--s3-endpoint", options.Endpoint)
	processes := []*load.Process{s.start(), s.start(), s.start()}
	// The reader's server stands for a CDN in front of the bucket.
	tree := s.start("--uploads=false")
	service, err := api.NewClient(processes[0].URL, s.token, &balancer{
		processes: processes, network: http.Transport{ResponseHeaderTimeout: 3 * time.Second, MaxIdleConnsPerHost: 64},
	})
	s.check(err)
	catalog := func() string { return s.get(tree.URL + "/tuf/catalog/timestamp.json") }

	s.endure(service, tree.URL, duration, func() {
		time.Sleep(time.Second)
		paused := s.signer(database, processes)
		s.check(paused.Signal(syscall.SIGSTOP))
		time.Sleep(lease + time.Second)
		before := catalog()
		s.eventually("the others publish while one is paused", func() bool { return catalog() != before })
		s.check(paused.Signal(syscall.SIGCONT))

		time.Sleep(time.Second)
		s.signer(database, processes).Kill()
		time.Sleep(2 * time.Second)
		if output, err := exec.Command(os.Getenv("TUFSHARD_TEST_POSTGRES_RESTART")).CombinedOutput(); err != nil {
			t.Fatalf("restarting PostgreSQL: %v: %s", err, output)
		}
	})
}

func (s *site) get(url string) string {
	response, err := http.Get(url)
	s.check(err)
	defer response.Body.Close()
	return response.Header.Get("ETag")
}

func (s *site) archive(dir, name, version string) string {
	record := synth.Record{Name: name, Version: version, Build: "0", Subdir: synth.Noarch, Size: 3 << 19}
	data, err := record.Archive()
	path := filepath.Join(dir, record.FileName())
	s.check(errors.Join(err, os.MkdirAll(dir, 0o755), os.WriteFile(path, data, 0o644)))
	return path
}

func (s *site) builds(url, name string) int {
	result, err := s.reader(url).Fetch(s.Context(), client.Request{Specs: []string{name}, Subdir: synth.Noarch})
	if errors.Is(err, client.ErrNotFound) {
		return 0
	}
	s.check(err)
	return result.Packages[0].Shards[0].Records
}

func TestInteropMovingToPostgres(t *testing.T) {
	s := newSite(t)
	old, dir := s.start(), t.TempDir()
	s.run("publish", "--server", old.URL, "--stage", "s", s.archive(dir, "app", "1"))
	s.run("ledger", "move", ledgertest.Postgres(t), "--repo", s.repo)
	stale, err := api.NewClient(old.URL, s.token, nil)
	s.check(err)
	stale.Patience = 0
	if _, err := stale.Send(t.Context(), api.Commit("s"), api.SendOptions{}); err == nil {
		t.Error("a service on the old ledger still takes changes")
	}
	s.check(errors.Join(old.Stop(), os.RemoveAll(filepath.Join(s.repo, "spool")), os.Remove(filepath.Join(s.repo, "ledger.db"))))
	s.moveTreeToBucket()

	front, indexer := s.start("--no-indexer"), s.start()
	s.run("stage", "commit", "s", "--server", front.URL)
	s.run("publish", "--server", front.URL, s.archive(dir, "app", "2"))
	s.run("download", "app-1-0.conda", "app-2-0.conda", "--subdir", synth.Noarch, "--output", t.TempDir(),
		"--channel", front.URL, "--root", filepath.Join(s.repo, "root.json"), "--cache", t.TempDir())
	s.run("audit", "--channel", front.URL, "--root", filepath.Join(s.repo, "root.json"))
	s.check(indexer.Stop())
}

func (s *site) configure(change func(*config.Config)) config.Config {
	settings, err := config.Load(s.repo)
	s.check(err)
	change(&settings)
	text, err := settings.Marshal()
	s.check(errors.Join(err, os.WriteFile(settings.Path(config.FileName), text, 0o644)))
	return settings
}

func (s *site) moveTreeToBucket() {
	location, options := testBucket(s.T)
	public := filepath.Join(s.repo, "public")
	folder, err := store.OpenFolder(public)
	s.check(err)
	var files []store.File
	s.check(folder.List(s.Context(), "", func(e store.Entry) error {
		files = append(files, store.File{Path: e.Path, Source: filepath.Join(public, e.Path)})
		return nil
	}))
	bucket, err := s.configure(func(c *config.Config) { c.Store, c.S3.Endpoint = location, options.Endpoint }).OpenStore(s.Context())
	s.check(err)
	s.check(errors.Join(bucket.Write(s.Context(), [][]store.File{files}, nil), os.RemoveAll(public)))
	s.run("reindex", "--repo", s.repo)
}
