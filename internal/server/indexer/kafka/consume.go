package kafka

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
)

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
