// Package kafka sends a channel's events and status to Kafka, and reads update
// messages from it. messages.go has their formats.
package kafka

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json/v2"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
)

const deliveryTimeout = 10 * time.Second

// Bus is one channel's connection. The methods that send status do nothing on a nil Bus.
type Bus struct {
	settings config.Kafka
	channel  string
	log      *slog.Logger
	options  []kgo.Opt
	producer *kgo.Client
	// failing keeps an outage to one line of the log.
	failing atomic.Bool
}

// Connect returns at once. A broker that is down is retried, and holds up no release.
func Connect(settings config.Kafka, channelID string, log *slog.Logger) (*Bus, error) {
	options, err := clientOptions(settings)
	if err != nil {
		return nil, err
	}
	producer, err := kgo.NewClient(slices.Concat(options, []kgo.Opt{kgo.RecordDeliveryTimeout(deliveryTimeout)})...)
	if err != nil {
		return nil, fault.Input.Errorf("kafka: %w", err)
	}
	return &Bus{settings: settings, channel: channelID, log: log, options: options, producer: producer}, nil
}

func clientOptions(settings config.Kafka) ([]kgo.Opt, error) {
	options := []kgo.Opt{kgo.SeedBrokers(settings.Brokers...), kgo.ClientID("tufshard"), kgo.AllowAutoTopicCreation()}
	if settings.TLS {
		options = append(options, kgo.DialTLSConfig(&tls.Config{MinVersion: tls.VersionTLS12}))
	}
	user, password := os.Getenv("TUFSHARD_KAFKA_USER"), os.Getenv("TUFSHARD_KAFKA_PASSWORD")
	switch {
	case settings.SASL == "":
		return options, nil
	case user == "" || password == "":
		return nil, fault.Input.Errorf("kafka.sasl needs TUFSHARD_KAFKA_USER and TUFSHARD_KAFKA_PASSWORD")
	case settings.SASL == "plain":
		return append(options, kgo.SASL(plain.Auth{User: user, Pass: password}.AsMechanism())), nil
	case settings.SASL == "scram-sha-256":
		return append(options, kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha256Mechanism())), nil
	}
	return append(options, kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha512Mechanism())), nil
}

// Close gives the last status messages a moment.
func (b *Bus) Close() {
	if b != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = b.producer.Flush(ctx)
		b.producer.Close()
	}
}

func (b *Bus) record(topic, key string, m Message) *kgo.Record {
	m.Version, m.Channel, m.Time = version, b.channel, time.Now().UTC()
	value, _ := json.Marshal(m) // its texts are valid UTF-8
	return &kgo.Record{Topic: topic, Key: []byte(cmp.Or(key, b.channel)), Value: value}
}

// Heartbeat says that the indexer is alive.
func (b *Bus) Heartbeat() { b.IndexStatus(Heartbeat, time.Time{}) }

// IndexStatus never waits. A status that cannot be sent in time is of no use later.
func (b *Bus) IndexStatus(status string, began time.Time) {
	if b == nil || b.settings.StatusTopic == "" {
		return
	}
	b.producer.TryProduce(context.Background(), b.record(b.settings.StatusTopic, "", Message{Type: status, IndexStartTime: began.UTC()}),
		func(_ *kgo.Record, err error) {
			if was := b.failing.Swap(err != nil); err != nil && !was && !errors.Is(err, kgo.ErrClientClosed) {
				b.log.Warn("status messages do not reach Kafka", "error", err)
			}
		})
}

// Announce returns once the broker has an event for each change.
func (b *Bus) Announce(ctx context.Context, changes []api.Change) error {
	const maxFiles = 1000 // which keeps an event under the broker's default limit
	var records []*kgo.Record
	for _, change := range changes {
		change.IndexerAlive, change.Result.Files = true, change.Result.Files[:min(len(change.Result.Files), maxFiles)]
		records = append(records, b.record(b.settings.EventsTopic, change.Package, Message{Type: PackageChanged, Change: &change}))
	}
	return b.producer.ProduceSync(ctx, records...).FirstErr()
}

const updatesPerPoll = 1000

// Wanted is what some update messages ask for together.
type Wanted struct {
	Packages map[string]bool
	All      bool
}

// Consume passes on update messages until ctx ends. It repeats a call of act
// until that succeeds, and only then commits the messages' offsets.
func (b *Bus) Consume(ctx context.Context, act func(context.Context, Wanted) error) error {
	consumer, err := kgo.NewClient(slices.Concat(b.options, []kgo.Opt{
		kgo.ConsumerGroup(cmp.Or(b.settings.Group, "tufshard-"+b.channel)), kgo.ConsumeTopics(b.settings.UpdatesTopic),
		kgo.DisableAutoCommit(), kgo.SessionTimeout(10 * time.Second), kgo.FetchIsolationLevel(kgo.ReadCommitted()),
	})...)
	if err != nil {
		return fmt.Errorf("kafka: %w", err)
	}
	defer consumer.Close()
	for {
		fetches := consumer.PollRecords(ctx, updatesPerPoll)
		if ctx.Err() != nil {
			return nil
		}
		fetches.EachError(func(_ string, _ int32, err error) { b.log.Warn("cannot read update messages", "error", err) })
		records := fetches.Records()
		if len(records) == 0 {
			jobs.Sleep(ctx, time.Second)
			continue
		}
		wanted := b.wantedBy(records)
		for failures := 1; (wanted.All || len(wanted.Packages) > 0) && act(ctx, wanted) != nil; failures++ {
			if !jobs.Sleep(ctx, jobs.Backoff(failures)) {
				return nil
			}
		}
		if err := consumer.CommitRecords(ctx, records...); err != nil && ctx.Err() == nil {
			b.log.Warn("cannot commit offsets, so some update messages will come again", "error", err)
		}
	}
}

func (b *Bus) wantedBy(records []*kgo.Record) Wanted {
	wanted := Wanted{Packages: map[string]bool{}}
	for _, record := range records {
		switch update, err := parseUpdate(record.Value); {
		case err != nil:
			b.log.Warn("passed over a malformed update message", "partition", record.Partition, "offset", record.Offset, "error", err)
		case update.Channel != "" && update.Channel != b.channel:
		case update.Type == FullIndex:
			wanted.All = true
		default:
			wanted.Packages[update.Package] = true
		}
	}
	return wanted
}
