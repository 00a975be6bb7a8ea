//go:build interop && unix

package main

import (
	"context"
	"crypto/rand"
	"encoding/json/v2"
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
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/bench/synth"
	"github.com/tufshard/tufshard/internal/config"
	"github.com/tufshard/tufshard/internal/ledger/ledgertest"
	"github.com/tufshard/tufshard/internal/service/api"
	"github.com/tufshard/tufshard/internal/service/kafka"
	"github.com/tufshard/tufshard/internal/service/load"
	"github.com/tufshard/tufshard/internal/store"
	"github.com/tufshard/tufshard/internal/store/storetest"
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

	front, indexer := s.start("--no-indexer"), s.start()
	s.run("stage", "commit", "s", "--server", front.URL)
	s.run("publish", "--server", front.URL, s.archive(dir, "app", "2"))
	s.run("download", "app-1-0.conda", "app-2-0.conda", "--subdir", synth.Noarch, "--output", t.TempDir(),
		"--channel", front.URL, "--root", filepath.Join(s.repo, "root.json"), "--cache", t.TempDir())
	s.run("audit", "--channel", front.URL, "--root", filepath.Join(s.repo, "root.json"))
	s.check(indexer.Stop())
}

// broker is the test's own connection to Kafka.
type broker struct {
	*site
	*kgo.Client
	settings config.Kafka
}

func (s *site) useKafka(source string) broker {
	address, prefix := os.Getenv("TUFSHARD_TEST_KAFKA"), rand.Text()
	if address == "" {
		s.Fatal("no Kafka broker: run this through internal/scripts/with-services.sh kafka")
	}
	settings, err := config.Load(s.repo)
	s.check(err)
	settings.Service.HeartbeatTimeout.Duration = 5 * time.Second
	settings.Kafka = config.Kafka{
		Brokers: []string{address}, Source: source, Group: prefix,
		UpdatesTopic: prefix + ".updates", EventsTopic: prefix + ".events", StatusTopic: prefix + ".status",
	}
	text, err := settings.Marshal()
	s.check(errors.Join(err, os.WriteFile(settings.Path(config.FileName), text, 0o644)))
	c, err := kgo.NewClient(kgo.SeedBrokers(address), kgo.AllowAutoTopicCreation(), kgo.ConsumeTopics(settings.Kafka.EventsTopic, settings.Kafka.StatusTopic))
	s.check(err)
	s.Cleanup(c.Close)
	return broker{s, c, settings.Kafka}
}

// send returns the offset after its last message.
func (b broker) send(messages ...string) (end int64) {
	for _, message := range messages {
		record := &kgo.Record{Topic: b.settings.UpdatesTopic, Value: []byte(message)}
		b.check(b.ProduceSync(b.site.Context(), record).FirstErr())
		end = record.Offset + 1
	}
	return end
}

func (b broker) committed() int64 {
	request := kmsg.NewPtrOffsetFetchRequest()
	request.Group = b.settings.Group
	response, err := request.RequestWith(b.site.Context(), b.Client)
	if err != nil || len(response.Topics) == 0 {
		return 0
	}
	return response.Topics[0].Partitions[0].Offset
}

func (b broker) consumed(end int64) {
	b.eventually("the offsets are committed", func() bool { return b.committed() == end })
}

func TestInteropKafka(t *testing.T) {
	const update = `{"type":"update","package":"app"}`
	s, source := newSite(t), filepath.Join(t.TempDir(), "source")
	b := s.useKafka(source)
	end := b.send(update)
	process := s.start()

	// While the source is unreadable, the message is not lost.
	s.eventually("the service has tried", func() bool { return strings.Contains(s.metrics(process), `work="reading the source"`) })
	if b.committed() > 0 {
		t.Error("the offset was committed before the change was durable")
	}
	s.archive(source+".new/noarch", "app", "1")
	s.archive(source+".new/noarch", "unasked", "1")
	s.check(os.Rename(source+".new", source))
	b.consumed(end)
	s.eventually("fetch sees the package", func() bool { return s.builds(process.URL, "app") == 1 })

	changes := func() int { return strings.Count(s.run("ledger", "journal", "--repo", s.repo), "kafka") }
	b.consumed(b.send(update, update, "", "\xff{", `[]`, `{"type":"update","package":"../x"}`, `{"type":"update"}`, `{"type":"remove","package":"app"}`,
		`{"type":"update","package":"unasked","records":{"evil-1-0.conda":{}}}`, `{"type":"update","package":"unasked","channel":"another"}`,
		`{"type":"update","package":"unasked","version":2}`, `{"type":"update","package":"`+synth.Name(0)+`"}`, strings.Repeat(" ", 5000)+`{"type":"full_index"}`))
	s.run("publish", "--server", process.URL, s.archive(t.TempDir(), "uploaded", "1"))
	if changes() != 1 || s.builds(process.URL, "unasked") != 0 {
		t.Errorf("repeated and malformed messages made %d changes", changes()-1)
	}
	b.consumed(b.send(`{"type":"full_index"}`))
	s.eventually("a full index takes in the rest", func() bool { return s.builds(process.URL, "unasked") == 1 })
	if s.builds(process.URL, "uploaded") != 1 {
		t.Error("a full index removed an upload")
	}
	s.run("audit", "--channel", process.URL, "--root", filepath.Join(s.repo, "root.json"))
	b.awaitMessages("app", "uploaded", "unasked", kafka.Heartbeat, kafka.IndexStarted, kafka.IndexInProgress, kafka.IndexCompleted)
	s.check(process.Stop())
}

func (s *site) metrics(p *load.Process) string {
	response, err := http.Get(p.URL + "/metrics")
	s.check(err)
	defer response.Body.Close()
	var text strings.Builder
	s.check(response.Write(&text))
	return text.String()
}

// awaitMessages waits for the events of packages, and for status messages of types.
func (b broker) awaitMessages(wanted ...string) {
	ctx, cancel := context.WithTimeout(b.site.Context(), time.Minute)
	defer cancel()
	seen := map[string]bool{}
	for _, want := range wanted {
		for !seen[want] && ctx.Err() == nil {
			b.PollFetches(ctx).EachRecord(func(record *kgo.Record) {
				var m kafka.Message
				b.check(json.Unmarshal(record.Value, &m))
				if m.Change != nil {
					seen[m.Change.Package] = m.Change.State == api.Published && m.Change.Result.Added == 1 && record.Topic == b.settings.EventsTopic
				} else {
					seen[m.Type] = m.IndexStartTime.IsZero() == (m.Type == kafka.Heartbeat) && record.Topic == b.settings.StatusTopic
				}
			})
		}
		if !seen[want] {
			b.Errorf("no proper message for %s: %v", want, seen)
		}
	}
}

func TestInteropKafkaWithABucketAsTheSource(t *testing.T) {
	bucket, options := testBucket(t)
	s := newSite(t, "--s3-endpoint", options.Endpoint, "--ledger", ledgertest.Postgres(t))
	source, err := store.Open(t.Context(), bucket, options)
	s.check(err)
	s.check(source.Write(t.Context(), [][]store.File{{{Path: "noarch/app-1-0.conda", Source: s.archive(t.TempDir(), "app", "1")}}}, nil))
	b := s.useKafka(bucket)
	b.send(`{"version":1,"type":"update","package":"app"}`)
	process := s.start()
	s.eventually("fetch sees the package", func() bool { return s.builds(process.URL, "app") == 1 })
	b.awaitMessages("app")
}
