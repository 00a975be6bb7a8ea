//go:build interop && unix

package main

import (
	"context"
	"crypto/rand"
	"encoding/json/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/dev/load"
	"github.com/tufshard/tufshard/internal/server/indexer/kafka"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
	"github.com/tufshard/tufshard/internal/state/store"
)

// broker is the test's own connection to Kafka.
type broker struct {
	*site
	*kgo.Client
	settings config.Kafka
}

func (s *site) useKafka(source string) broker {
	address, prefix := os.Getenv("TUFSHARD_TEST_KAFKA"), rand.Text()
	if address == "" {
		s.Fatal("no Kafka broker: run this through internal/dev/scripts/with-services.sh kafka")
	}
	settings := s.configure(func(c *config.Config) {
		c.Kafka = config.Kafka{
			Brokers: []string{address}, Source: source, Group: prefix,
			UpdatesTopic: prefix + ".updates", EventsTopic: prefix + ".events", StatusTopic: prefix + ".status",
		}
	})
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
