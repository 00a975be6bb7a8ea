package indexer

import (
	"context"
	"fmt"
	"time"

	"github.com/tufshard/tufshard/internal/server/indexer/jobs"
)

// stallTimeouts is how many times heartbeat_timeout one commit may take, which may be a large stage's.
const stallTimeouts = 6

// progress is when the ledger last moved, or had no need to.
type progress struct {
	revision int64
	at       time.Time
}

func (x *Indexer) beat(ctx context.Context) {
	var last progress
	for jobs.Sleep(ctx, x.Config.Service.HeartbeatTimeout.Duration/5) {
		if !x.failing.Load() {
			_ = x.noteFault(ctx, "the heartbeat", x.beatUnlessStalled(ctx, &last, time.Now()))
		}
	}
}

// beatUnlessStalled goes by the ledger, so that an idle process does not vouch for one that is stuck.
func (x *Indexer) beatUnlessStalled(ctx context.Context, last *progress, now time.Time) error {
	channel, err := x.Ledger.Channel(ctx)
	if err != nil {
		return err
	}
	backlog, err := x.Ledger.Backlog(ctx)
	if err != nil {
		return err
	}
	if channel.Revision != last.revision || !backlog.Queued && !x.inRound.Load() {
		*last = progress{channel.Revision, now}
	}
	if still := now.Sub(last.at); still > stallTimeouts*x.Config.Service.HeartbeatTimeout.Duration {
		return fmt.Errorf("work waits, and nothing has been signed for %d seconds; the store or a publisher command may be stuck", int(still.Seconds()))
	}
	if err := x.Ledger.Beat(ctx, now); err != nil {
		return err
	}
	x.bus.Heartbeat()
	return nil
}
